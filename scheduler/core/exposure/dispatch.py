"""Turns exposures into deliveries, and marks each user *settled*: owed nothing more for that claim.

A *slot* is the index of a user whom this shard guards. A *fan-out* is the followers exposed by one share of a
very large account. They may be queued and prebunked a *slice* (a batch) at a time, so as not to delay others.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import NO_INTS, Bytes, Ints, Longs, distinct, groups, stable_argsort
from scheduler.core.deliveries import ROW, Deliveries, Reason
from scheduler.core.events import GUARD, SHARE, UNFOLLOW, UNGUARD
from scheduler.core.exposure.affected import FOLLOWER, REAPPLY, SELF, Affected, NumberedEvents, find_affected
from scheduler.core.exposure.offers import Batch, Settled, offers_of
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.fan_outs import FanOut, Taken
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.reach import Reach

#: Shares are reapplied for about this many pairs of a user and a claim in one slice.
_PAIRS_PER_SLICE = 1 << 16


class Timing(NamedTuple):
    """The times of some events, or of the causes of some deliveries."""

    #: The timestamp that the deliveries carry, and the engine's time at which they count as sent.
    dates: Longs
    times: Longs
    #: When the share was made.
    posted: Longs
    #: Whether none of the deliveries may interrupt.
    silent: bool = False

    @classmethod
    def same(cls, count: int, date: int, time: int, *, silent: bool) -> "Timing":
        return cls(np.full(count, date), np.full(count, time), np.full(count, time), silent)


class Dispatcher:
    def __init__(
        self, ledger: Ledger, hops: int, wake: Callable[[Ints], None], *, defers_fan_outs: bool
    ) -> None:
        """Users within `hops` of a sharer are prebunked. `wake(slots)` asks the planner to replan them."""
        self._ledger, self._hops, self.wake, self._defers_fan_outs = ledger, hops, wake, defers_fan_outs
        self._reach = Reach(ledger.network)

    def find_affected(self, events: NumberedEvents, hops: int | None = None) -> Affected:
        """Apply the events to the graph, and list whom they bring near enough to a sharer."""
        return find_affected(self._ledger, self._reach, events, hops or self._hops)

    def prebunk_reached(self, events: NumberedEvents, affected: Affected, timing: Timing) -> Deliveries:
        """Prebunk the affected users, in the order of the events. The events' shares must be recorded."""
        ledger, (_, slots, cause, causes, gains) = self._ledger, affected
        if not len(slots) and not ledger.fan_outs:
            return Deliveries.none(ledger.network.names)
        kinds, parts = events.kinds[causes[:, 1]], list[Deliveries]()
        timing = self._timing_of_causes(kinds, causes, timing)
        is_large = len(slots) > ledger.fan_outs.slice_size
        if self._defers_fan_outs and self._hops == 1 and (ledger.fan_outs or is_large):
            parts, slots, cause = self._defer_fan_outs(events, slots, cause, causes, timing)
        if (kinds == GUARD).any():
            cause = self._in_naming_order(np.flatnonzero(kinds[cause] == GUARD), cause, causes, timing)
        return Deliveries.join([*parts, self._prebunk(slots, cause, causes, timing, (events, gains))])

    def drain_fan_outs(self, of: Callable[[FanOut], bool] = lambda _: True) -> Iterator[Deliveries]:
        """Prebunk queued followers in slices, oldest first, until no queued fan-out passes the test `of`."""
        while any(map(of, self._ledger.fan_outs)):
            yield self._prebunk_taken(self._ledger.fan_outs.take_next())

    def deliver_waiting_now(self, slots: Ints) -> Deliveries:
        """Prebunk these users ahead of their turn, for every fan-out in which they wait."""
        return self._prebunk_taken(self._ledger.fan_outs.take(distinct(slots)))

    def reapply_shares(self, claims: list[Claim], date: int, *, silent: bool = False) -> Iterator[Deliveries]:
        """Prebunk, in slices, whoever these claims' shares reach now and is not settled."""
        ledger, users, numbers, work = self._ledger, [], [], 0
        claims = sorted(claims, key=lambda claim: claim.serial)
        rank = ledger.network.follows.order(ledger.network.names).rank
        for claim in claims:  # A sharer who has only now become guarded needs no prebunk.
            new = ledger.add_to_one("settled", claim, ledger.network.existing_slots(claim.shares()[0]))
            ledger.add_to_one("shared_first", claim, new)
        for hops in sorted({1, self._hops}):
            for claim in claims:
                # A delivery names the first of these sharers whom the user follows: see `_in_naming_order`.
                sharers = claim.shares()[0]
                is_fresh = ~ledger.settings.is_stale(np.array(claim.posted), ledger.clock)
                users.append(sharers[np.lexsort((rank[sharers] if len(rank) else sharers, is_fresh))])
                numbers.append(np.full(len(users[-1]), claim.number, np.int32))
                work += len(claim.settled) + len(claim.sharers)
                if work > _PAIRS_PER_SLICE or claim is claims[-1]:
                    events = NumberedEvents.of_kind(REAPPLY, np.concatenate(users), np.concatenate(numbers))
                    timing = Timing.same(len(events.users), date, ledger.clock, silent=silent)
                    users, numbers, work = [], [], 0
                    yield self.prebunk_reached(events, self.find_affected(events, hops), timing)

    def release_held(self, claims: list[Claim], date: int) -> Iterator[Deliveries]:
        """End these claims' pause: prebunk whoever was exposed meanwhile, without interrupting them."""
        ledger, network = self._ledger, self._ledger.network
        yield from self.reapply_shares(claims, date, silent=True)
        for claim in sorted(claims, key=lambda claim: claim.serial):
            if len(claim.held):
                # Those who are still not settled have unfollowed the sharer since, or the sharer is erased.
                ledger.remove_from("held", claim, held := claim.held.members())
                slots = held[network.guarded[network.user_of[held]]]
                causes = np.array([(claim.number, 0, UNKNOWN, FOLLOWER)], np.int32)
                timing = Timing.same(1, date, ledger.clock, silent=True)
                yield self._prebunk(slots, np.zeros_like(slots), causes, timing)

    def _timing_of_causes(self, kinds: Bytes, causes: Ints, of_events: Timing) -> Timing:
        """`kinds` has the kind of each cause's event. Any other than a share leads to an earlier share."""
        ledger, stale_after = self._ledger, self._ledger.settings.stale_after
        dates, times, posted = (column.take(causes[:, 1]) for column in of_events[:3])
        if stale_after is not None and len(earlier := np.flatnonzero(kinds != SHARE)):
            since = ledger.settings.tick_of(int(times.min()) - stale_after)
            for number, rows in groups(causes[earlier, 0]):
                claim = cast(Claim, ledger.claims.by_number[number])
                posted[earlier[rows]] = claim.posted_by(causes[earlier[rows], 2], since)
        return Timing(dates, times, posted, of_events.silent)

    def _in_naming_order(self, rows: Longs, cause: Ints, causes: Ints, timing: Timing) -> Ints:
        """Sort these rows of `cause`, which belong to guards, so that each user's first row is to be named.

        Several followees may have shared. The choice must not depend on user numbers, and if any share is
        stale then so is the exposure.
        """
        _, event, sharer, distance = causes[cause[rows]].T
        is_fresh = ~self._ledger.settings.is_stale(timing.posted[cause[rows]], timing.times[cause[rows]])
        ids = self._ledger.network.names.texts(sharer)
        keys = pa.table({"event": event, "distance": distance, "is_fresh": is_fresh, "id": ids})
        order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()
        cause[rows] = cause[rows[order]]
        return cause

    def _defer_fan_outs(
        self, events: NumberedEvents, slots: Ints, cause: Ints, causes: Ints, timing: Timing
    ) -> tuple[list[Deliveries], Ints, Ints]:
        """Defer the followers of each share that exposes more than one slice of users.

        A user whom the events affect in any other way is not deferred, and first gets the prebunks already
        queued for them. Returns those deliveries, and the rows of `slots` and `cause` that were not deferred.
        """
        ledger, ends = self._ledger, cause.searchsorted(np.arange(len(causes) + 1, dtype=np.int32))
        is_share = events.kinds[causes[:, 1]] == SHARE
        large = np.flatnonzero((np.diff(ends) > ledger.fan_outs.slice_size) & is_share).tolist()
        claims = {row: cast(Claim, ledger.claims.by_number[causes[row, 0]]) for row in large}
        large = [row for row in large if not ledger.claims.is_stopped(claims[row])]
        immediate = np.ones(len(slots), np.bool_)
        for row in large:
            immediate[ends[row] : ends[row + 1]] = False
        leaving = ledger.network.slot_of[events.users[np.isin(events.kinds, (UNFOLLOW, UNGUARD))]]
        affected = np.concatenate([slots[immediate], leaving])
        first = self.deliver_waiting_now(affected)
        for row in sorted(large, key=lambda row: causes[row, 1]):
            rows, times = slice(ends[row], ends[row + 1]), (int(column[row]) for column in timing[:3])
            immediate[rows] = np.isin(slots[rows], affected)
            date, applied_at, posted = times
            waiting = slots[rows][~immediate[rows]]
            ledger.fan_outs.add(FanOut(claims[row], int(causes[row, 2]), date, applied_at, posted, waiting))
        return [first], slots[immediate], cause[immediate]

    def _prebunk_taken(self, taken: Taken) -> Deliveries:
        """Prebunk slots taken from fan-outs, as if each fan-out were the share event that began it."""
        causes = [(each.claim.number, event, each.sharer, FOLLOWER) for event, (each, _) in enumerate(taken)]
        times = np.array([(each.date, each.applied_at, each.posted) for each, _ in taken], np.int64)
        return self._prebunk(
            np.concatenate([NO_INTS, *(slots for _, slots in taken)]),
            np.repeat(np.arange(len(taken), dtype=np.int32), [len(slots) for _, slots in taken]),
            np.array(causes, np.int32),
            Timing(*times.reshape(-1, 3).T),
        )

    def _prebunk(
        self, slots: Ints, cause: Ints, causes: Ints, timing: Timing, batch: Batch | None = None
    ) -> Deliveries:
        """Settle each of `slots`, and prebunk the newly settled users other than the sharer.

        `causes[cause[i]]` is the claim's number, the event, the sharer and the distance for `slots[i]`.
        `timing` is parallel to `causes`. `batch` has the events, if they have only just been applied.
        """
        ledger = self._ledger
        if ledger.claims.pauses and len(slots):
            slots, cause = self._hold_paused(slots, cause, causes)
        if not len(slots):
            return Deliveries.none(ledger.network.names)
        order, subject, claims = self._by_claim(causes[:, 0], cause)
        slots, cause = slots.take(order), cause.take(order)
        _, event, sharer, distance = causes.take(cause, axis=0).T
        is_new = ledger.add_to("settled", claims, subject, slots)
        sharers = np.flatnonzero(is_new & (distance == SELF))
        ledger.add_to("shared_first", claims, subject[sharers], slots[sharers])
        # Outcomes are tracked only when `hops` is 1, so every user here but the sharer is exposed.
        if ledger.outcomes and len(old := np.flatnonzero(~is_new)):
            is_exposed = distance[old] != SELF
            ledger.outcomes.reached(claims, subject[old], slots[old], is_exposed, timing.times[cause[old]])
        new = np.flatnonzero(is_new)
        new = new.take(stable_argsort(event.take(new)))
        is_owed = distance.take(new) != SELF
        owed, offers = new[is_owed], None
        if ledger.interruptions.are_limited and len(owed):
            pairs = Settled(subject[new], slots[new], event[new], distance[new], timing.times[cause[new]])
            offers = offers_of(ledger, claims, pairs, batch)

        slots, cause, rows = slots.take(owed), cause.take(owed), np.zeros(len(owed), ROW)
        is_exposed, times = distance.take(owed) == FOLLOWER, timing.times.take(cause)
        rows["time"], rows["posted"] = timing.dates.take(cause), timing.posted.take(cause)
        rows["followee"] = np.where(is_exposed, sharer.take(owed), UNKNOWN)
        rows["subject"] = subject.take(owed)
        rows["reason"] = np.where(is_exposed, Reason.EXPOSED.value, Reason.EARLY.value)
        rows["silent"] = timing.silent | ledger.settings.is_stale(rows["posted"], times)
        if offers:
            if not self._defers_fan_outs:  # On the wall clock, the time of writing counts instead.
                offers = offers._replace(dates=rows["time"].copy())
            rows["silent"] = ~ledger.interruptions.grant(offers, ~rows["silent"])
            rows["priority"] = offers.priority
        self.wake(slots)
        return ledger.record_deliveries(claims, rows, slots, times)

    def _hold_paused(self, slots: Ints, cause: Ints, causes: Ints) -> tuple[Ints, Ints]:
        """Record whom paused claims expose. Returns the other claims' rows, and the sharers' own."""
        ledger, distance = self._ledger, causes[cause, 3]
        order, subject, claims = self._by_claim(causes[:, 0], cause)
        is_paused = np.empty(len(slots), np.bool_)
        is_paused[order] = np.array([ledger.claims.is_paused(claim.name) for claim in claims])[subject]
        held = (is_paused & (distance == FOLLOWER))[order]
        ledger.add_to("held", claims, subject[held], slots[order[held]])
        kept = ~is_paused | (distance == SELF)
        return slots[kept], cause[kept]

    def _by_claim(self, number_of_cause: Ints, cause: Ints) -> tuple[Longs, Ints, list[Claim]]:
        """Sort rows by claim, oldest first. Returns the order, each sorted row's index, and the claims."""
        serials, by_number = self._ledger.claims.serials, self._ledger.claims.by_number
        numbers = distinct(number_of_cause)
        numbers = numbers[np.argsort(serials[numbers])]
        place_of = np.empty(len(serials), np.int32)
        place_of[numbers] = np.arange(len(numbers))
        places = place_of.take(number_of_cause).take(cause)
        order = stable_argsort(places)
        return order, places.take(order), [cast(Claim, by_number[number]) for number in numbers.tolist()]
