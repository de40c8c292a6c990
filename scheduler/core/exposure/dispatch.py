"""Where an exposure becomes a delivery: a slot is settled, and gets a prebunk if it was not before."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Bools, Ints, Longs, groups
from scheduler.core.deliveries import ROW, Deliveries, Reason
from scheduler.core.exposure.concerned import AGAIN, FOLLOWER, GUARD, SELF, Numbered, find_concerned
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.adjacency import ABSENT
from scheduler.core.network.live_graph import OPTED_OUT
from scheduler.core.network.reach import Reach

_PAIRS_AT_ONCE = 1 << 16


class Dispatcher:
    def __init__(self, ledger: Ledger, on_sent: Callable[[Ints], None]) -> None:
        """`on_sent` is told the slots whose load has risen."""
        self._ledger, self._on_sent = ledger, on_sent
        self._reach = Reach(ledger.network)

    def at_once(self, events: Numbered, hops: int, stamps: Longs, times: Longs) -> tuple[Bools, Deliveries]:
        """Prebunk everyone whom the events bring within `hops` of a sharer, in the order of the events.

        By event, `stamps` is the time that its deliveries carry, and `times` when they add to a load.
        The first result is `Concerned.effective`.
        """
        ledger = self._ledger
        effective, slots, cause, causes = find_concerned(ledger, self._reach, events, hops)
        if not len(slots):
            return effective, Deliveries.none(ledger.network.names)
        number, event, sharer, distance = causes.T
        if events.kinds[0] == GUARD:
            # Several followees may have shared. The one to name must not depend on how users are numbered.
            keys = pa.table({"distance": distance[cause], "id": ledger.network.names.texts(sharer[cause])})
            order = pc.sort_indices(keys, [("distance", "ascending"), ("id", "ascending")]).to_numpy()
            slots, cause = slots[order], cause[order]
        serials = ledger.claims.serials[number][cause]
        if (serials[1:] < serials[:-1]).any():
            order = np.argsort(serials, kind="stable")
            serials, slots, cause = serials[order], slots[order], cause[order]
        starts = np.flatnonzero(np.append(True, serials[1:] != serials[:-1]))
        claims = [cast(Claim, ledger.claims.by_number[n]) for n in number[cause[starts]].tolist()]
        new = np.flatnonzero(ledger.settle(claims, [*starts.tolist(), len(slots)], slots))
        owed = new[distance[cause[new]] != SELF]
        owed = owed[np.argsort(event[cause[owed]], kind="stable")]

        cause, rows = cause[owed], np.zeros(len(owed), ROW)
        rows["time"], rows["followee"] = stamps[event[cause]], sharer[cause]
        rows["subject"] = starts.searchsorted(owed, "right") - 1
        rows["reason"] = np.where(distance[cause] == FOLLOWER, Reason.EXPOSED, Reason.EARLY)
        self._on_sent(slots[owed])
        subjects = [ledger.subject(claim) for claim in claims]
        return effective, ledger.send(subjects, rows, slots[owed], times[event[cause]])

    def again(self, hops: int) -> Iterator[Deliveries]:
        """Let every remembered share act again, a few at a time, for a graph that has changed unseen."""
        ledger, users, numbers, work = self._ledger, [], [], 0
        claims = sorted(ledger.claims, key=lambda claim: claim.serial)
        rank = ledger.network.follows.order(ledger.network.names).rank
        for claim in claims:
            sharers = claim.shares()[0]
            users.append(sharers[np.argsort(rank[sharers] if len(rank) else sharers)])
            numbers.append(np.full(len(users[-1]), claim.number, np.int32))
            work += len(claim.settled) + len(claim.sharers)
            if work > _PAIRS_AT_ONCE or claim is claims[-1]:
                events = Numbered.alike(AGAIN, np.concatenate(users), np.concatenate(numbers))
                now, users, numbers, work = np.full(len(events.users), ledger.clock), [], [], 0
                yield self.at_once(events, hops, now, now)[1]

    def still_wanted(self, deliveries: Deliveries) -> Deliveries:
        """Those whose user has not opted out and whose claim has not been retracted since they were decided.

        A user who misses a prebunk for this is owed it again, should they return.
        """
        ledger, network, rows = self._ledger, self._ledger.network, deliveries.rows
        users = rows["user"]
        if deliveries.names is not network.names:
            users = ledger.admit(deliveries.names.texts(users))
        retracted = np.array([ledger.notes.is_retracted(subject.claim) for subject in deliveries.subjects])
        left = network.choice[users] == OPTED_OUT
        for subject, places in groups(rows["subject"][left]):
            name, born, _ = deliveries.subjects[subject]
            if (claim := ledger.claims.get(name)) and claim.born == born:
                missed = users[left][places]
                shared = ledger.claims.shared_by.places(missed, np.full(len(missed), claim.number, np.int32))
                ledger.unsettle(claim, ledger.slots(missed[shared == ABSENT]))
        stopped = left | retracted[rows["subject"]]
        return deliveries[~stopped] if stopped.any() else deliveries
