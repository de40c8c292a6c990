"""What an estimator tells a policy: the risk and wait of each pair of a user and a pending claim."""

from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import NO_INTS, Bools, Floats, Ints, Longs, kernel, ranges
from scheduler.core.units import LONGEST_WAIT


class Estimates(NamedTuple):
    """Some users' (user, pending claim) pairs, in compressed sparse rows. Every user has at least one.

    A slot is a guarded user's index. The pairs of `slots[i]` are `indptr[i] : indptr[i + 1]`, sorted by wait
    and then oldest claim first.
    """

    slots: Ints
    indptr: Ints
    #: By pair: the claim's number.
    claim: Ints
    #: By pair: the chance that the claim ever exposes the user.
    risk: Floats
    #: By pair: a low quantile (`Settings.quantile`) of the ticks until exposure, if it comes. At least 1.
    wait: Ints
    #: By user: the ticks since the first share of their claim with the shortest wait. Set by `with_age`.
    age: Ints = NO_INTS

    @classmethod
    def of(cls, slot: Ints, claim: Ints, risk: Floats, wait: Ints) -> "Estimates":
        """Build from unsorted pairs, except that each user's claims must come oldest first."""
        first, last = (int(slot.min()), int(slot.max())) if len(slot) else (0, 0)
        return cls(*_sort_into_csr(slot, claim, risk, wait, first, last - first + 1))

    def select(self, users: Longs) -> tuple["Estimates", Longs]:
        """The estimates of `slots[users]` alone, and the indices that their pairs have in `self`."""
        counts = self.indptr[users + 1] - self.indptr[users]
        pairs, indptr = ranges(self.indptr[users], counts), np.append(0, counts.cumsum()).astype(np.int32)
        by_pair = self.claim[pairs], self.risk[pairs], self.wait[pairs]
        return Estimates(self.slots[users], indptr, *by_pair, self.age[users]), pairs

    def only(self, kept: Bools) -> "Estimates":
        """A copy with only these pairs, which must include one of each user's."""
        indptr = np.append(0, kept.cumsum())[self.indptr].astype(np.int32)
        return self._replace(
            indptr=indptr, claim=self.claim[kept], risk=self.risk[kept], wait=self.wait[kept]
        )

    def with_age(self, tick: int, first_share_tick: Longs) -> "Estimates":
        """A copy with `age` filled in. `first_share_tick` is indexed by claim number."""
        age = np.minimum(tick - first_share_tick[self.claim[self.indptr[:-1]]], LONGEST_WAIT)
        return self._replace(age=age.astype(np.int32))

    def slot_of_pairs(self) -> Ints:
        return np.repeat(self.slots, np.diff(self.indptr))


@kernel
def _sort_into_csr(
    slot: Ints, claim: Ints, risk: Floats, wait: Ints, first: int, span: int
) -> tuple[Ints, Ints, Ints, Floats, Ints]:
    """The fields of `Estimates`, by stable counting sorts on wait, then slot (`first : first + span`)."""
    by_wait, by_slot = np.zeros(LONGEST_WAIT + 1, np.uint32), np.zeros(span, np.uint32)
    for pair in range(len(slot)):
        by_wait[np.uint32(wait[pair])] += 1
        by_slot[np.uint32(slot[pair] - first)] += 1
    total = np.uint32(0)
    for ticks in range(len(by_wait)):
        total, by_wait[ticks] = np.uint32(total + by_wait[ticks]), total
    slots, indptr, users = np.empty(span, np.int32), np.zeros(span + 1, np.int32), 0
    for offset in range(span):
        if by_slot[offset]:
            slots[users], indptr[users + 1] = first + offset, indptr[users] + by_slot[offset]
            by_slot[offset] = indptr[users]
            users += 1

    # The first sort copies each pair's slot, so that the second reads in order. Unsigned indices are faster.
    soonest, order = np.empty((len(slot), 2), np.uint32), np.empty(len(slot), np.uint32)
    for pair in range(len(slot)):
        key = np.uint32(wait[pair])
        place = by_wait[key]
        soonest[place, 0], soonest[place, 1], by_wait[key] = pair, slot[pair] - first, place + 1
    for row in range(len(slot)):
        key = soonest[row, 1]
        place = by_slot[key]
        order[place], by_slot[key] = soonest[row, 0], place + 1
    claims, risks, waits = np.empty_like(claim), np.empty_like(risk), np.empty_like(wait)
    for pair, source in enumerate(order):
        claims[pair], risks[pair], waits[pair] = claim[source], risk[source], wait[source]
    return slots[:users], indptr[: users + 1], claims, risks, waits
