"""Where an exposure becomes a delivery: a slot is settled, and gets a prebunk if it was not before."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import NO_INTS, Bools, Ints, Longs, distinct, in_order_of
from scheduler.core.deliveries import ROW, Deliveries, Reason
from scheduler.core.events import SHARE, UNFOLLOW
from scheduler.core.exposure.concerned import AGAIN, FOLLOWER, GUARD, SELF, Numbered, find_concerned
from scheduler.core.ledger import fan_outs
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.fan_outs import FanOut, Taken
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.network.reach import Reach

_PAIRS_AT_ONCE = 1 << 16


class Dispatcher:
    def __init__(self, ledger: Ledger, on_change: Callable[[Ints], None], *, fans_out: bool) -> None:
        """`on_change` is told the slots whose load has risen, or whose time zone has changed.

        If it `fans_out`, a crowd of followers is left to wait for `go_on`.
        """
        self._ledger, self._on_change, self._fans_out = ledger, on_change, fans_out
        self._reach = Reach(ledger.network)

    def at_once(self, events: Numbered, hops: int, stamps: Longs, times: Longs) -> tuple[Bools, Deliveries]:
        """Prebunk everyone whom the events bring within `hops` of a sharer, in the order of the events.

        By event, `stamps` is the time that its deliveries carry, and `times` when they add to a load.
        The first result is `Concerned.effective`.
        """
        ledger = self._ledger
        effective, slots, cause, causes = find_concerned(ledger, self._reach, events, hops)
        parts: list[Deliveries] = []
        if self._fans_out and hops == 1 and (ledger.fan_outs or len(slots) > fan_outs.CROWD):
            parts, slots, cause = self._leave_crowds(events, slots, cause, causes, stamps, times)
        if len(slots) and events.kinds[0] == GUARD:
            # Several followees may have shared. The one to name must not depend on how users are numbered.
            _, _, sharer, distance = causes[cause].T
            keys = pa.table({"distance": distance, "id": ledger.network.names.texts(sharer)})
            order = pc.sort_indices(keys, [("distance", "ascending"), ("id", "ascending")]).to_numpy()
            slots, cause = slots[order], cause[order]
        return effective, Deliveries.join([*parts, self._prebunk(slots, cause, causes, stamps, times)])

    def go_on(self) -> Iterator[Deliveries]:
        """Prebunk all who wait in fan-outs, a slice at a time. More may come to wait between slices."""
        while self._ledger.fan_outs:
            yield self._prebunk_taken(self._ledger.fan_outs.take_next())

    def finish(self, wanted: Callable[[Claim], bool]) -> Iterator[Deliveries]:
        """The same, only until nobody waits for a claim that is `wanted`."""
        while any(wanted(each.claim) for each in self._ledger.fan_outs):
            yield self._prebunk_taken(self._ledger.fan_outs.take_next())

    def hurry(self, slots: Ints) -> Deliveries:
        """Prebunk these out of turn, for all that they wait for."""
        return self._prebunk_taken(self._ledger.fan_outs.take(distinct(slots)))

    def _leave_crowds(
        self, events: Numbered, slots: Ints, cause: Ints, causes: Ints, stamps: Longs, times: Longs
    ) -> tuple[list[Deliveries], Ints, Ints]:
        """Make a fan-out of each share that exposes a crowd. Returns what has to go first, and the rest.

        Nobody waits whom the events concern in any other way.
        """
        ledger, ends = self._ledger, cause.searchsorted(np.arange(len(causes) + 1, dtype=np.int32))
        crowds = np.flatnonzero((np.diff(ends) > fan_outs.CROWD) & (events.kinds[causes[:, 1]] == SHARE))
        stays = np.ones(len(slots), np.bool_)
        for row in crowds.tolist():
            stays[ends[row] : ends[row + 1]] = False
        leaving = ledger.network.slot_of[events.users[events.kinds == UNFOLLOW]]
        concerned = np.concatenate([slots[stays], leaving])
        first = self.hurry(concerned)
        for row in crowds[np.argsort(causes[crowds, 1])].tolist():
            (number, event, sharer, _), rows = causes[row].tolist(), slice(ends[row], ends[row + 1])
            stays[rows] = np.isin(slots[rows], concerned)
            claim, waiting = cast(Claim, ledger.claims.by_number[number]), slots[rows][~stays[rows]]
            ledger.fan_outs.add(FanOut(claim, sharer, int(stamps[event]), int(times[event]), waiting))
        return [first], slots[stays], cause[stays]

    def _prebunk_taken(self, taken: Taken) -> Deliveries:
        """Each fan-out stands in for an event."""
        causes = [(each.claim.number, event, each.sharer, FOLLOWER) for event, (each, _) in enumerate(taken)]
        return self._prebunk(
            np.concatenate([NO_INTS, *(slots for _, slots in taken)]),
            np.repeat(np.arange(len(taken), dtype=np.int32), [len(slots) for _, slots in taken]),
            np.array(causes, np.int32),
            np.array([each.stamp for each, _ in taken], np.int64),
            np.array([each.time for each, _ in taken], np.int64),
        )

    def _prebunk(self, slots: Ints, cause: Ints, causes: Ints, stamps: Longs, times: Longs) -> Deliveries:
        """The first three arguments are as in `Concerned`."""
        ledger = self._ledger
        if not len(slots):
            return Deliveries.none(ledger.network.names)
        order, subject, numbers = _by_claim(causes[:, 0], cause, ledger.claims.serials)
        claims = [cast(Claim, ledger.claims.by_number[number]) for number in numbers.tolist()]
        slots, (_, event, sharer, distance) = slots.take(order), causes.take(cause.take(order), axis=0).T
        is_new = ledger.settle(claims, subject, slots)
        # Only a policy that schedules has outcomes, and its `hops` are 1.
        if ledger.outcomes and len(old := np.flatnonzero(~is_new)):
            ledger.outcomes.reached(
                claims, subject[old], slots[old], distance[old] != SELF, times[event[old]]
            )
        owed = np.flatnonzero(is_new & (distance != SELF))
        owed = owed.take(in_order_of(event.take(owed)))

        slots, event, rows = slots.take(owed), event.take(owed), np.zeros(len(owed), ROW)
        rows["time"], rows["followee"], rows["subject"] = (
            stamps.take(event),
            sharer.take(owed),
            subject.take(owed),
        )
        rows["reason"] = np.where(distance.take(owed) == FOLLOWER, Reason.EXPOSED.value, Reason.EARLY.value)
        self._on_change(slots)
        return ledger.send(list(map(ledger.subject, claims)), rows, slots, times.take(event))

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


def _by_claim(number_of_cause: Ints, cause: Ints, serials: Longs) -> tuple[Longs, Ints, Ints]:
    """The rows, oldest claim first; then each one's place among the claims, and those claims' numbers."""
    numbers = distinct(number_of_cause)
    numbers = numbers[np.argsort(serials[numbers])]
    place_of = np.empty(len(serials), np.int32)
    place_of[numbers] = np.arange(len(numbers))
    places = place_of.take(number_of_cause).take(cause)
    order = in_order_of(places)
    return order, places.take(order), numbers
