"""The paper's estimator: simulate the claim in the user's m-hop neighbourhood, many times.

In discrete susceptible-infected spread each edge takes a geometric number of ticks to cross, and a claim
arrives by the shortest path. So one Dijkstra run back from the user's followees is one sample of how long
*anyone* nearby would take to expose them, and serves every claim. Only the first hop, out of the present
sharers, depends on the claim: their hazard (rate of spread per tick) has already decayed.

Samples are seeded by the user's id, not their *slot* (index), so shards, batches and restarts change nothing.
"""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from scheduler.core.arrays import Bools, Doubles, Floats, Ints, kernel, texts
from scheduler.core.ledger.claims import Claim
from scheduler.core.network.ids import hashes
from scheduler.core.network.live_graph import NO_SLOT, LiveGraph
from scheduler.core.network.reach import Reach
from scheduler.core.network.scaling import share_factors
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.estimators.base import Estimator
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT

SAMPLES = 100
_CACHED_BYTES = 256 << 20
#: Samples are batched so that one Dijkstra run covers about this many users and edges.
_DIJKSTRA_BATCH_SIZE = 1 << 15


class _Neighbourhood(NamedTuple):
    #: The users upstream of the guarded user, sorted by id. The other fields use indices into this.
    users: Ints
    #: The edges among those users, as CSR (compressed sparse rows) from followee to follower.
    indptr: Ints
    followers: Ints
    hazards: Floats
    #: (users, samples): the ticks from an upstream user's share to the guarded user's exposure.
    to_exposure: Floats
    #: (users, samples): the cumulative hazard at which an upstream user shares, drawn from Exp(1).
    threshold: Floats

    @property
    def size(self) -> int:
        return sum(array.nbytes for array in self)


class MonteCarlo(Estimator):
    prefilter, thread_safe = 0.25, False

    def __init__(self, network: LiveGraph, settings: Settings) -> None:
        super().__init__(network, settings)
        self._retention = settings.model.retention(settings.tick)
        self._reach = Reach(network)
        self._cache: OrderedDict[int, _Neighbourhood] = OrderedDict()
        self._cached_bytes = 0

    def refine(
        self, rough: Estimates, claims: Sequence[Claim | None], tick: int, min_risk: float
    ) -> Estimates:
        sharers: dict[int, tuple[Ints, Doubles]] = {}
        serial, scaling = np.zeros(len(claims), np.int64), self._network.scaling()
        for number in np.unique(rough.claim).tolist():
            if (claim := claims[number]) and claim.ticks:  # It may have lost its sharers during this tick.
                users, ticks = claim.shares(tick)
                decay = np.array([self._retention**age for age in (tick - ticks).tolist()])
                decay *= share_factors(scaling, users, ticks, claim.origin, claim.ticks[0], 0)
                by_number = np.argsort(users)
                sharers[number] = users[by_number], decay[by_number]
                serial[number] = claim.serial

        slots = rough.slot_of_pairs()
        risk, wait = np.zeros_like(rough.risk), np.full_like(rough.wait, LONGEST_WAIT)
        for pair, (slot, number) in enumerate(zip(slots.tolist(), rough.claim.tolist(), strict=True)):
            if number not in sharers:
                continue
            around = self._neighbourhood(int(self._network.user_of[slot]))
            times = np.sort(_exposure_times(around, *sharers[number], self._retention))
            if exposed := int(np.isfinite(times).sum()):
                risk[pair] = exposed / SAMPLES
                wait[pair] = min(times[math.ceil(self._settings.quantile * exposed) - 1], LONGEST_WAIT)
        order = np.argsort(serial[rough.claim], kind="stable")
        order = order[risk[order] >= np.float32(min_risk)]
        return Estimates.of(slots[order], rough.claim[order], risk[order], wait[order])

    def needs_every_tick(self, estimates: Estimates) -> Bools:
        """True for users with a risk, if shares decay: slow samples then stop exposing, so waits may fall."""
        possible = np.cumsum(np.append(0, estimates.risk > 0))[estimates.indptr]
        return (np.diff(possible) > 0) & (self._retention < 1)

    def invalidate_edges(self, users: Ints, followees: Ints) -> Ints:
        """Drop the samples of users whose neighbourhood touches an edited edge, and return their slots."""
        network = self._network
        ends = np.concatenate([users, followees])
        near = self._reach.within(network.follows.followers, ends, self._settings.horizon)
        for user in self._cache.keys() & near.tolist():
            self._cached_bytes -= self._cache.pop(user).size
        slots = network.slot_of[near]
        return slots.compress(slots != NO_SLOT)

    def _neighbourhood(self, user: int) -> _Neighbourhood:
        if user not in self._cache:
            self._cache[user] = self._simulate(user)
            self._cached_bytes += self._cache[user].size
        self._cache.move_to_end(user)
        while self._cached_bytes > _CACHED_BYTES and len(self._cache) > 1:
            self._cached_bytes -= self._cache.popitem(last=False)[1].size
        return self._cache[user]

    def _simulate(self, user: int) -> _Neighbourhood:
        network, follows = self._network, self._network.follows
        by_number = self._reach.within(follows.followees, np.array([user], np.int32), self._settings.horizon)
        by_number = by_number[by_number != user]
        # Samples are drawn in the order of the ids, which does not depend on when a user was first seen.
        order = pc.sort_indices(network.names.texts(by_number)).to_numpy()
        users, place_of = by_number[order], np.argsort(order).astype(np.int32)
        followees, edges = follows.followers.entries(users)
        targets, hazards = follows.followers.rows.target[edges], follows.hazards(followees, edges)
        inside = np.isin(targets, users) & (hazards > 0)
        followees, followers = (place_of[by_number.searchsorted(end[inside])] for end in (followees, targets))
        edges = np.lexsort((followers, followees))
        indptr = np.searchsorted(followees, np.arange(len(users) + 1)).astype(np.int32)
        followers, hazards = followers[edges], hazards[inside][edges]

        random = np.random.default_rng(hashes(texts([network.names[user]])))
        followed = place_of[by_number.searchsorted(follows.followees[user])]
        to_exposure = np.full((len(users), SAMPLES), np.inf, np.float32)
        at_once = 1 + _DIJKSTRA_BATCH_SIZE // (1 + len(users) + len(edges))
        for start in range(0, SAMPLES if len(users) else 0, at_once):
            unfaded = random.standard_exponential((min(at_once, SAMPLES - start), len(edges))) / hazards
            delays = _to_delays(unfaded.ravel(), self._retention).reshape(unfaded.shape)
            distances = _shortest_distances(followees[edges], followers, delays, followed, len(users))
            to_exposure[:, start : start + at_once] = distances
        threshold = random.standard_exponential((len(users), SAMPLES), np.float32)
        return _Neighbourhood(users, indptr, followers, hazards, to_exposure, threshold)


def _shortest_distances(tails: Ints, heads: Ints, lengths: Doubles, ends: Ints, count: int) -> Doubles:
    """(count, samples): each node's distance to the nearest of `ends`. `lengths` is (samples, edges)."""
    from scipy.sparse import csgraph, csr_array  # Slow to import, and only this estimator needs it.

    # All samples are searched at once, as components of one graph: a small search costs less than its set-up.
    firsts, size = count * np.arange(len(lengths), dtype=np.int32)[:, None], count * len(lengths)
    back = csr_array((lengths.ravel(), ((firsts + heads).ravel(), (firsts + tails).ravel())), (size, size))
    distances: Doubles = csgraph.dijkstra(back, indices=(firsts + ends).ravel(), min_only=True)
    return distances.reshape(-1, count).T


@kernel
def _delay(unfaded: float, retention: float) -> float:
    """The whole ticks to cross an edge as its hazard decays, given the `unfaded` ticks if it did not."""
    spent = unfaded * (1 - retention)
    if spent >= 1:
        return math.inf
    return max(1.0, np.ceil(math.log1p(-spent) / math.log(retention) if spent > 0 else unfaded))


@kernel
def _to_delays(unfaded: Doubles, retention: float) -> Doubles:
    for edge in range(len(unfaded)):
        unfaded[edge] = _delay(unfaded[edge], retention)
    return unfaded


@kernel
def _exposure_times(around: _Neighbourhood, sharers: Ints, weights: Doubles, retention: float) -> Doubles:
    """By sample, the ticks until exposure, or infinity. `sharers` ascend; `weights` scale their hazards."""
    incoming_hazard = np.zeros(len(around.users))
    for place, user in enumerate(around.users):
        index = np.searchsorted(sharers, user)
        if index < len(sharers) and sharers[index] == user:
            for edge in range(around.indptr[place], around.indptr[place + 1]):
                incoming_hazard[around.followers[edge]] += weights[index] * around.hazards[edge]

    times = np.full(SAMPLES, math.inf)
    for user in range(len(incoming_hazard)):
        if incoming_hazard[user] > 0:
            for sample in range(SAMPLES):
                unfaded = around.threshold[user, sample] / incoming_hazard[user]
                to_exposure = around.to_exposure[user, sample]
                if unfaded + to_exposure < times[sample]:
                    times[sample] = min(times[sample], _delay(unfaded, retention) + to_exposure)
    return times
