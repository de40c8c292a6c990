"""Turns exposures into deliveries, and marks each user *settled*: owed nothing more for that claim.

A *slot* is the index of a user whom this shard guards. A *fan-out* is the followers exposed by one share of a
very large account. They may be queued and prebunked a *slice* (a batch) at a time, so as not to delay others.
"""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import NO_INTS, Bools, Ints, Longs, distinct, stable_argsort
from scheduler.core.deliveries import ROW, Deliveries, Reason
from scheduler.core.events import SHARE, UNFOLLOW
from scheduler.core.exposure.affected import FOLLOWER, GUARD, REAPPLY, SELF, NumberedEvents, find_affected
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.fan_outs import FanOut, Taken
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.reach import Reach

#: After a restore, shares are reapplied for about this many pairs of a user and a claim in one slice.
_PAIRS_PER_SLICE = 1 << 16


class Dispatcher:
    def __init__(
        self, ledger: Ledger, hops: int, wake: Callable[[Ints], None], *, defers_fan_outs: bool
    ) -> None:
        """Users within `hops` of a sharer are prebunked. `wake(slots)` asks the planner to replan them."""
        self._ledger, self._hops, self.wake, self._defers_fan_outs = ledger, hops, wake, defers_fan_outs
        self._reach = Reach(ledger.network)

    def prebunk_reached(
        self, events: NumberedEvents, dates: Longs, times: Longs, hops: int | None = None
    ) -> tuple[Bools, Deliveries]:
        """Prebunk everyone whom the events bring near enough to a sharer, in the order of the events.

        Event i's deliveries are stamped `dates[i]`, and count as sent at `times[i]`. Returns whether each
        event was a user's first share of a claim or changed an edge, and the deliveries.
        """
        ledger, hops = self._ledger, hops or self._hops
        effective, slots, cause, causes = find_affected(ledger, self._reach, events, hops)
        parts: list[Deliveries] = []
        is_large = len(slots) > ledger.fan_outs.slice_size
        if self._defers_fan_outs and hops == 1 and (ledger.fan_outs or is_large):
            parts, slots, cause = self._defer_fan_outs(events, slots, cause, causes, dates, times)
        if len(slots) and events.kinds[0] == GUARD:
            # Several followees may have shared. Which one the delivery names must not depend on user numbers.
            _, _, sharer, distance = causes[cause].T
            keys = pa.table({"distance": distance, "id": ledger.network.names.texts(sharer)})
            order = pc.sort_indices(keys, [("distance", "ascending"), ("id", "ascending")]).to_numpy()
            slots, cause = slots[order], cause[order]
        return effective, Deliveries.join([*parts, self._prebunk(slots, cause, causes, dates, times)])

    def drain_fan_outs(self, of: Callable[[Claim], bool] = lambda _: True) -> Iterator[Deliveries]:
        """Prebunk queued followers in slices, oldest first, until no queued claim passes the test `of`."""
        while any(of(each.claim) for each in self._ledger.fan_outs):
            yield self._prebunk_taken(self._ledger.fan_outs.take_next())

    def deliver_waiting_now(self, slots: Ints) -> Deliveries:
        """Prebunk these users ahead of their turn, for every fan-out in which they wait."""
        return self._prebunk_taken(self._ledger.fan_outs.take(distinct(slots)))

    def reapply_shares(self) -> Iterator[Deliveries]:
        """Apply every remembered share again, in slices: the graph file may have changed during a restart.

        The one-hop pass also rebuilds each claim's `awaiting`: the users prebunked but not yet exposed.
        """
        ledger, users, numbers, work = self._ledger, [], [], 0
        claims = sorted(ledger.claims, key=lambda claim: claim.serial)
        rank = ledger.network.follows.order(ledger.network.names).rank
        for hops in sorted({1, self._hops}):
            for claim in claims:
                sharers = claim.shares()[0]
                users.append(sharers[np.argsort(rank[sharers] if len(rank) else sharers)])
                numbers.append(np.full(len(users[-1]), claim.number, np.int32))
                work += len(claim.settled) + len(claim.sharers)
                if ledger.outcomes and hops == 1:
                    claim.awaiting.bitmap = claim.settled.bitmap.copy()
                if work > _PAIRS_PER_SLICE or claim is claims[-1]:
                    events = NumberedEvents.of_kind(REAPPLY, np.concatenate(users), np.concatenate(numbers))
                    now, users, numbers, work = np.full(len(events.users), ledger.clock), [], [], 0
                    yield self.prebunk_reached(events, now, now, hops)[1]

    def _defer_fan_outs(
        self, events: NumberedEvents, slots: Ints, cause: Ints, causes: Ints, dates: Longs, times: Longs
    ) -> tuple[list[Deliveries], Ints, Ints]:
        """Defer the followers of each share that exposes more than one slice of users.

        A user whom the events affect in any other way is not deferred, and first gets the prebunks already
        queued for them. Returns those deliveries, and the rows of `slots` and `cause` that were not deferred.
        """
        ledger, ends = self._ledger, cause.searchsorted(np.arange(len(causes) + 1, dtype=np.int32))
        is_share = events.kinds[causes[:, 1]] == SHARE
        large = np.flatnonzero((np.diff(ends) > ledger.fan_outs.slice_size) & is_share)
        immediate = np.ones(len(slots), np.bool_)
        for row in large.tolist():
            immediate[ends[row] : ends[row + 1]] = False
        unfollowers = ledger.network.slot_of[events.users[events.kinds == UNFOLLOW]]
        affected = np.concatenate([slots[immediate], unfollowers])
        first = self.deliver_waiting_now(affected)
        for row in large[np.argsort(causes[large, 1])].tolist():
            (number, event, sharer, _), rows = causes[row].tolist(), slice(ends[row], ends[row + 1])
            immediate[rows] = np.isin(slots[rows], affected)
            claim, waiting = cast(Claim, ledger.claims.by_number[number]), slots[rows][~immediate[rows]]
            ledger.fan_outs.add(FanOut(claim, sharer, int(dates[event]), int(times[event]), waiting))
        return [first], slots[immediate], cause[immediate]

    def _prebunk_taken(self, taken: Taken) -> Deliveries:
        """Prebunk slots taken from fan-outs, as if each fan-out were the share event that began it."""
        causes = [(each.claim.number, event, each.sharer, FOLLOWER) for event, (each, _) in enumerate(taken)]
        return self._prebunk(
            np.concatenate([NO_INTS, *(slots for _, slots in taken)]),
            np.repeat(np.arange(len(taken), dtype=np.int32), [len(slots) for _, slots in taken]),
            np.array(causes, np.int32),
            np.array([each.date for each, _ in taken], np.int64),
            np.array([each.applied_at for each, _ in taken], np.int64),
        )

    def _prebunk(self, slots: Ints, cause: Ints, causes: Ints, dates: Longs, times: Longs) -> Deliveries:
        """Settle each of `slots`, and prebunk the newly settled users other than the sharer.

        `causes[cause[i]]` is the claim's number, the event, the sharer and the distance for `slots[i]`.
        """
        ledger = self._ledger
        if not len(slots):
            return Deliveries.none(ledger.network.names)
        order, subject, numbers = _by_claim(causes[:, 0], cause, ledger.claims.serials)
        claims = [cast(Claim, ledger.claims.by_number[number]) for number in numbers.tolist()]
        slots, (_, event, sharer, distance) = slots.take(order), causes.take(cause.take(order), axis=0).T
        is_new = ledger.settle(claims, subject, slots)
        # Outcomes are tracked only when `hops` is 1, so every user here but the sharer is exposed.
        if ledger.outcomes and len(old := np.flatnonzero(~is_new)):
            is_exposed = distance[old] != SELF
            ledger.outcomes.reached(claims, subject[old], slots[old], is_exposed, times[event[old]])
        owed = np.flatnonzero(is_new & (distance != SELF))
        owed = owed.take(stable_argsort(event.take(owed)))

        slots, event, rows = slots.take(owed), event.take(owed), np.zeros(len(owed), ROW)
        rows["time"] = dates.take(event)
        rows["followee"], rows["subject"] = sharer.take(owed), subject.take(owed)
        rows["reason"] = np.where(distance.take(owed) == FOLLOWER, Reason.EXPOSED.value, Reason.EARLY.value)
        self.wake(slots)
        return ledger.record_deliveries(claims, rows, slots, times.take(event))


def _by_claim(number_of_cause: Ints, cause: Ints, serials: Longs) -> tuple[Longs, Ints, Ints]:
    """Sort rows by claim, oldest first. Returns the order, each sorted row's claim index, and the claims."""
    numbers = distinct(number_of_cause)
    numbers = numbers[np.argsort(serials[numbers])]
    place_of = np.empty(len(serials), np.int32)
    place_of[numbers] = np.arange(len(numbers))
    places = place_of.take(number_of_cause).take(cause)
    order = stable_argsort(places)
    return order, places.take(order), numbers
