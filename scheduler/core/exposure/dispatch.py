"""Where an exposure becomes a delivery: a slot is settled, and gets a prebunk if it was not before."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Ints, Longs
from scheduler.core.deliveries import ROW, Deliveries, Reason
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.reach import FOLLOWER, SELF, Reach


class Sharers(NamedTuple):
    """Users who have shared claims: those of `claims[i]` are `users[bounds[i] : bounds[i + 1]]`."""

    claims: Sequence[Claim]
    bounds: Longs
    users: Ints
    #: By user: the position, in its batch, of their share, or of the follow or guard that came near them.
    events: Longs

    @classmethod
    def of_one_event(cls, shared: Sequence[tuple[Claim, Ints]]) -> "Sharers":
        sharers = np.concatenate([np.zeros(0, np.int32), *(users for _, users in shared)])
        bounds = np.cumsum([0, *(len(users) for _, users in shared)])
        return cls([claim for claim, _ in shared], bounds, sharers, np.zeros(len(sharers), np.int64))


class Dispatcher:
    def __init__(self, ledger: Ledger, on_sent: Callable[[Ints], None]) -> None:
        """`on_sent` is told the slots whose load has risen."""
        self._ledger, self._on_sent = ledger, on_sent
        self.reach = Reach(ledger.network)

    def at_once(self, shared: Sharers, hops: int, stamps: Longs, times: Longs) -> Deliveries:
        """Prebunk everyone within `hops` of the sharers, in the order of the events.

        By event, `stamps` is the time that its deliveries carry, and `times` when they add to a load.
        """
        ledger = self._ledger
        if not len(shared.users):
            return Deliveries.none(ledger.network.names)
        slots, causes, distances = self.reach.concerned(shared.users, shared.bounds, hops)
        bounds = causes.searchsorted(shared.bounds.astype(np.int32))
        spans = zip(shared.claims, pairwise(bounds.tolist()), strict=True)
        new = np.concatenate([ledger.settle(claim, slots[start:stop]) for claim, (start, stop) in spans])
        owed = np.flatnonzero(new & (distances != SELF))
        owed = owed[np.argsort(shared.events[causes[owed]], kind="stable")]

        causes = causes[owed]
        events, rows = shared.events[causes], np.zeros(len(owed), ROW)
        rows["time"], rows["followee"] = stamps[events], shared.users[causes]
        rows["subject"] = np.repeat(np.arange(len(shared.claims)), np.diff(shared.bounds))[causes]
        rows["reason"] = np.where(distances[owed] == FOLLOWER, Reason.EXPOSED, Reason.EARLY)
        subjects = [ledger.subject(claim) for claim in shared.claims]
        self._on_sent(slots[owed])
        return ledger.send(subjects, rows, slots[owed], times[events])
