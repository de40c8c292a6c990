"""What an estimator tells a policy."""

from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Floats, Ints, kernel

#: No wait is longer than this many ticks. It keeps every LP bounded and well scaled.
LONGEST_WAIT = 1024


class Backlog(NamedTuple):
    """Some users' pending claims, as CSR. Every user here has at least one.

    The pairs of `slots[i]` are `indptr[i] : indptr[i + 1]`, soonest first, and then the older claim first.
    """

    slots: Ints
    indptr: Ints
    #: By pair: the claim's column in `Pending`.
    claim: Ints
    #: By pair: the chance that the claim ever exposes the user.
    risk: Floats
    #: By pair: the ticks, from 1, within which `Settings.quantile` of that chance falls.
    wait: Ints

    @classmethod
    def of(cls, slot: Ints, claim: Ints, risk: Floats, wait: Ints) -> "Backlog":
        """From pairs in which each user's claims come oldest first."""
        first, last = (int(slot.min()), int(slot.max())) if len(slot) else (0, 0)
        return cls(*_arrange(slot, claim, risk, wait, first, last - first + 1))

    def user(self, index: int) -> "Backlog":
        """The part that belongs to `slots[index]`."""
        start, stop = self.indptr[index : index + 2]
        pairs = (self.claim[start:stop], self.risk[start:stop], self.wait[start:stop])
        return Backlog(self.slots[index : index + 1], np.array([0, stop - start], np.int32), *pairs)

    def slot_of_pairs(self) -> Ints:
        return np.repeat(self.slots, np.diff(self.indptr))


@kernel
def _arrange(
    slot: Ints, claim: Ints, risk: Floats, wait: Ints, first: int, span: int
) -> tuple[Ints, Ints, Ints, Floats, Ints]:
    """Two stable counting sorts: by wait, then by slot."""
    by_wait, by_slot = np.zeros(LONGEST_WAIT + 1, np.int32), np.zeros(span, np.int32)
    for pair in range(len(slot)):
        by_wait[wait[pair]] += 1
        by_slot[slot[pair] - first] += 1
    total = 0
    for ticks in range(len(by_wait)):
        total, by_wait[ticks] = total + int(by_wait[ticks]), total
    slots, indptr, users = np.empty(span, np.int32), np.zeros(span + 1, np.int32), 0
    for offset in range(span):
        if by_slot[offset]:
            slots[users], indptr[users + 1] = first + offset, indptr[users] + by_slot[offset]
            by_slot[offset] = indptr[users]
            users += 1

    order = np.empty(len(slot), np.int32)
    for pair in range(len(slot)):
        order[by_wait[wait[pair]]] = pair
        by_wait[wait[pair]] += 1
    claims, risks, waits = np.empty_like(claim), np.empty_like(risk), np.empty_like(wait)
    for pair in order:
        place = by_slot[slot[pair] - first]
        by_slot[slot[pair] - first] += 1
        claims[place], risks[place], waits[place] = claim[pair], risk[pair], wait[pair]
    return slots[:users], indptr[: users + 1], claims, risks, waits
