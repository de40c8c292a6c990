"""What became of scheduled prebunks: whether an exposure followed, and how much later.

This is for metrics only, and is not stored. The counts are exact: each claim keeps the slots (guarded users'
indices) that await their exposure, and a restart rebuilds that set as the prebunked users whom no share has
reached. *Lead times*, from prebunk to exposure, come from a bounded sample of the prebunks since the start.
"""

import numpy as np

from scheduler.core.arrays import Bools, Ints, Longs
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.user_sets import add_to_each, take_from_each


class Outcomes:
    def __init__(self, sample_size: int) -> None:
        """`sample_size` bounds both the sampled prebunks and the lead times buffered for `take_leads`."""
        self._sample_size = sample_size
        #: Running totals of prebunks. Unexposed means that the user shared first, or the claim was forgotten.
        self.exposed = self.unexposed = 0
        #: Shape (3, prebunks), sorted by key: the key (claim serial << 32 | slot), the time sent, and the
        #: weight: how many prebunks this one stands for, a power of 2. New samples get `_weight`.
        self._sample, self._weight = np.zeros((3, 0), np.int64), 1
        self._forgotten: list[int] = []
        self._leads: list[Longs] = []
        self._lead_count = 0

    def scheduled(self, claims: list[Claim], places: Ints, slots: Ints, now: int) -> None:
        """Record that `slots[i]` was sent the prebunk of `claims[places[i]]`. `places` must be sorted."""
        add_to_each([claim.awaiting for claim in claims], places, slots)
        self._drop_forgotten()
        if self._weight > 1 and self._sample.shape[1] < self._sample_size // 4:
            self._weight //= 2
        keys = _keys(claims, places, slots)
        keys = np.sort(keys[_is_sampled(keys, self._weight)])
        new = np.stack([keys, np.full_like(keys, now), np.full_like(keys, self._weight)])
        self._sample = np.insert(self._sample, self._sample[0].searchsorted(keys), new, axis=1)
        while self._sample.shape[1] > self._sample_size:
            self._weight *= 2
            self._sample[2] = np.maximum(self._sample[2], self._weight)
            self._sample = self._sample[:, _is_sampled(self._sample[0], self._sample[2])]

    def reached(self, claims: list[Claim], places: Ints, slots: Ints, exposed: Bools, times: Longs) -> None:
        """`slots[i]` was exposed to `claims[places[i]]` if `exposed[i]`, else shared it. Places ascend."""
        first = take_from_each([claim.awaiting for claim in claims], places, slots)
        self.unexposed += int(np.count_nonzero(first & ~exposed))
        self.exposed += len(rows := np.flatnonzero(first & exposed))
        if len(rows) and self._sample.size and self._lead_count < self._sample_size:
            keys = _keys(claims, places[rows], slots[rows])
            nearest = np.minimum(self._sample[0].searchsorted(keys), self._sample.shape[1] - 1)
            key, sent, weight = self._sample[:, nearest]
            self._leads.append(np.stack([np.maximum(times[rows] - sent, 0), weight])[:, key == keys])
            self._lead_count += 1 + self._leads[-1].shape[1]

    def forgotten(self, claim: Claim) -> None:
        self.unexposed += len(claim.awaiting)
        claim.awaiting.bitmap.clear()
        if self._sample.size:
            self._forgotten.append(claim.serial)
        if len(self._forgotten) >= self._sample_size:
            self._drop_forgotten()

    def take_leads(self) -> Longs:
        """Drain the buffered lead times. Shape (2, exposures): microseconds, and sampling weight."""
        leads, self._leads, self._lead_count = self._leads, [], 0
        return np.concatenate([np.zeros((2, 0), np.int64), *leads], axis=1)

    def _drop_forgotten(self) -> None:
        if self._forgotten:
            gone = np.isin(self._sample[0] >> 32, self._forgotten)
            self._sample, self._forgotten = self._sample[:, ~gone], []


def _keys(claims: list[Claim], places: Ints, slots: Ints) -> Longs:
    return np.array([claim.serial for claim in claims], np.int64)[places] << 32 | slots


def _is_sampled(keys: Longs, weights: Longs | int) -> Bools:
    """Sample one key in `weight`, by hash. A key sampled at one weight is sampled at every lower one."""
    mixed = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    sampled: Bools = (mixed >> np.uint64(32)).astype(np.int64) & (weights - 1) == 0
    return sampled
