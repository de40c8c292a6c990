"""Where an exposure becomes a delivery: a slot is settled, and gets a prebunk if it was not before."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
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
from scheduler.core.network.live_graph import NO_SLOT, OPTED_OUT
from scheduler.core.network.reach import Reach

_PAIRS_AT_ONCE = 1 << 16


class Dispatcher:
    def __init__(self, ledger: Ledger, on_change: Callable[[Ints], None]) -> None:
        """`on_change` is told the slots whose load has risen, or whose time zone has changed."""
        self._ledger, self._on_change = ledger, on_change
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
        bounds = [*starts.tolist(), len(slots)]
        new = np.flatnonzero(ledger.settle(claims, bounds, slots))
        if ledger.outcomes:  # Only a policy that schedules has them, and its `hops` are 1.
            for claim, (start, stop) in zip(claims, pairwise(bounds), strict=True):
                if len(claim.awaiting):
                    why = cause[start:stop]
                    ledger.outcomes.reached(
                        claim, slots[start:stop], distance[why] != SELF, times[event[why]]
                    )
        owed = new[distance[cause[new]] != SELF]
        owed = owed[np.argsort(event[cause[owed]], kind="stable")]

        cause, rows = cause[owed], np.zeros(len(owed), ROW)
        rows["time"], rows["followee"] = stamps[event[cause]], sharer[cause]
        rows["subject"] = starts.searchsorted(owed, "right") - 1
        rows["reason"] = np.where(distance[cause] == FOLLOWER, Reason.EXPOSED, Reason.EARLY)
        self._on_change(slots[owed])
        subjects = [ledger.subject(claim) for claim in claims]
        return effective, ledger.send(subjects, rows, slots[owed], times[event[cause]])

    def move(self, users: Ints, zone: str) -> None:
        self._ledger.set_zone(users, zone)
        slots = self._ledger.network.slot_of[users]
        self._on_change(slots[slots != NO_SLOT])

    def again(self, hops: int) -> Iterator[Deliveries]:
        """Let every remembered share act again, a few at a time, for a graph that has changed unseen.

        At one hop, that also finds who still awaits their exposure: whoever is settled and is not reached.
        """
        ledger, users, numbers, work = self._ledger, [], [], 0
        claims = sorted(ledger.claims, key=lambda claim: claim.serial)
        rank = ledger.network.follows.order(ledger.network.names).rank
        for claim in claims:
            sharers = claim.shares()[0]
            users.append(sharers[np.argsort(rank[sharers] if len(rank) else sharers)])
            numbers.append(np.full(len(users[-1]), claim.number, np.int32))
            work += len(claim.settled) + len(claim.sharers)
            if ledger.outcomes and hops == 1:
                claim.awaiting.bitmap = claim.settled.bitmap.copy()
            if work > _PAIRS_AT_ONCE or claim is claims[-1]:
                events = Numbered.alike(AGAIN, np.concatenate(users), np.concatenate(numbers))
                now, users, numbers, work = np.full(len(events.users), ledger.clock), [], [], 0
                yield self.at_once(events, hops, now, now)[1]

    def still_wanted(self, deliveries: Deliveries) -> Deliveries:
        """Those whose user has not opted out and whose claim has not been retracted since they were decided.

        A user who misses a prebunk for this is owed it again, should they return.
        """
        ledger, network, rows = self._ledger, self._ledger.network, deliveries.rows
        users = self._users(deliveries)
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

    def hushed(self, deliveries: Deliveries, now: int) -> Deliveries:
        """The same, but silent where quiet hours have begun since they were decided.

        A scheduled one cannot be taken back, as an exposure may have come to rely on it. Nothing is scheduled
        in quiet hours, so it goes as `EARLY`.
        """
        _, quiet = self._ledger.zones.local(self._users(deliveries), np.full(len(deliveries), now))
        rows = deliveries.rows.copy()
        rows["silent"] |= quiet
        rows["reason"][quiet & (rows["reason"] == Reason.SCHEDULED)] = Reason.EARLY
        return replace(deliveries, rows=rows)

    def _users(self, deliveries: Deliveries) -> Ints:
        """In our numbers. The deliveries may come from another engine."""
        users: Ints = deliveries.rows["user"]
        if deliveries.names is self._ledger.network.names:
            return users
        return self._ledger.admit(deliveries.names.texts(users))
