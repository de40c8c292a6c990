"""The facts that an engine knows. Every write is reported here, so none can miss the next checkpoint."""

from array import array
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import NO_INTS, Bools, Ints, Longs, Texts, in_order_of, texts
from scheduler.core.deliveries import Deliveries, Subject
from scheduler.core.events import Content
from scheduler.core.ledger.claims import Claim, Claims
from scheduler.core.ledger.daily_counts import DailyCounts
from scheduler.core.ledger.fan_outs import FanOuts
from scheduler.core.ledger.loads import Loads
from scheduler.core.ledger.notes import Note, Notes
from scheduler.core.ledger.outcomes import Outcomes
from scheduler.core.ledger.unsaved import UnsavedWrites
from scheduler.core.ledger.user_sets import add_to_each, to_bitmap, to_numbers
from scheduler.core.ledger.user_zones import UserZones
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_SLOT, LiveGraph
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER

#: A claim's latest so many shares are remembered for as long as it is, whoever made them.
SHARES_KEPT = 1_000


@dataclass
class News:
    """What has been written since a tick last began to close."""

    #: A dict, because a set has no order. True if the claim has lost shares or settled slots.
    claims: dict[Claim, bool] = field(default_factory=dict)
    #: The followers and followees of edges that were edited, and the users whose being guarded changed.
    edges: list[tuple[Ints, Ints]] = field(default_factory=list)
    reguarded: list[Ints] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.claims or self.edges or self.reguarded)


class Ledger:
    def __init__(self, network: LiveGraph, settings: Settings, catalogue: Mapping[str, Content]) -> None:
        self.network, self._settings, self._catalogue = network, settings, catalogue
        self.claims = Claims(settings.claim_ttl, len(network.names))
        self.notes = Notes(settings.max_claims)
        self.loads, self.counts = Loads(settings), DailyCounts()
        self._grow()
        self.zones = UserZones(network.names, settings)
        self.fan_outs = FanOuts()
        self.outcomes: Outcomes | None = None
        #: The latest time reached. The numbers of the last closed tick, and of the last in which the network
        #: changed.
        self.clock = self.closed = self.rewired = NEVER
        self.unsaved: UnsavedWrites | None = None
        self.news = News()

    # Users.

    def admit(self, ids: Texts) -> Ints:
        """The number of each id. Those that have none are given one."""
        users = self.network.admit(ids)
        self.claims.shared_by.grow(len(self.network.names))
        self._grow()
        return users

    def slots(self, users: Ints) -> Ints:
        slots = self.network.slots(users)
        self._grow()
        return slots

    def set_guarded(self, users: Ints, guarded: Bools, tick: int) -> Ints:
        """Returns those for whom it is a change."""
        changed = self.network.set_guarded(users, guarded)
        self._grow()
        if len(changed):
            self.rewired = max(self.rewired, tick)
            self.news.reguarded.append(changed)
        if self.unsaved:
            self.unsaved.choosers.append(users)
        return changed

    def set_zone(self, users: Ints, zone: str) -> None:
        self.zones.tell(users, texts([zone] * len(users)))
        if self.unsaved:
            self.unsaved.choosers.append(users)

    def edges_edited(self, users: Ints, followees: Ints, tick: int) -> None:
        self.network.follows.edited(users, followees, self.network.names)
        self.rewired = max(self.rewired, tick)
        self.news.edges.append((users, followees))
        if self.unsaved:
            self.unsaved.edges.append((users, followees))

    def release_users(self) -> Ints:
        """Free the numbers of users who have left no trace that a decision could depend on. Returns them."""
        network, news = self.network, self.news
        users = network.unknown_users()
        users = users[(self.claims.shared_by.lengths(users) == 0) & ~self.zones.was_told(users)]
        users = np.setdiff1d(users, np.concatenate([NO_INTS, *news.reguarded, *chain(*news.edges)]))
        slots, free = network.slot_of[users], np.ones(len(users), np.bool_)
        if len(rows := np.flatnonzero(slots != NO_SLOT)):
            free[rows] = self.loads.is_spent(slots[rows], self.clock)
            free[rows] &= self.counts.is_spent(slots[rows], self.clock)
            unsettled = to_bitmap(slots[rows[free[rows]]])
            for claim in self.claims if unsettled else ():
                unsettled -= claim.settled.bitmap
            free[rows] = np.isin(slots[rows], to_numbers(unsettled))
            self.loads.clear(slots[rows[free[rows]]])
            self.counts.clear(slots[rows[free[rows]]])
        if free.any():
            network.release(users[free])
        return users[free]

    def make_editable(self) -> None:
        self.network.make_editable()
        self.claims.shared_by.grow(len(self.network.names) + 1)
        self.claims.shared_by.reserve(NO_INTS)
        self._grow(spare=1)

    def _grow(self, spare: int = 0) -> None:
        self.loads.grow(self.network.slot_count + spare)
        self.counts.grow(self.network.slot_count + spare)

    # Claims.

    def subject(self, claim: Claim) -> Subject:
        note = self.notes.get(claim.name)
        return Subject(claim.name, claim.born, note.content if note else self._catalogue.get(claim.name))

    def note(self, name: str, note: Note) -> None:
        self.notes[name] = note
        if self.unsaved:
            self.unsaved.notes.add(name)

    def drop_surplus_notes(self) -> list[str]:
        surplus = self.notes.surplus(self.claims.get)
        for name in surplus:
            del self.notes[name]
        if self.unsaved:
            self.unsaved.notes.update(surplus)
        return surplus

    def touch(self, claim: Claim) -> None:
        self.news.claims.setdefault(claim, False)
        if self.unsaved:
            self.unsaved.claims[claim.serial] = claim

    def forget(self, claim: Claim) -> None:
        self.claims.forget(claim)
        if self.outcomes:
            self.outcomes.forgotten(claim)
        self.news.claims[claim] = True
        if self.unsaved:
            self.unsaved.claims.pop(claim.serial, None)
            self.unsaved.forgotten.append(claim.name)

    def expire(self, now: int) -> None:
        """Forget the claims whose time is up at `now` or earlier."""
        while claim := self.claims.expired(now):
            self.forget(claim)
            if note := self.notes.get(claim.name):
                self.note(claim.name, note._replace(time=claim.last_shared))

    def add_sharers(self, numbers: Ints, users: Ints, tick: int) -> None:
        """These first shares, of the claims with these numbers, are in `claims.shared_by` already."""
        order = in_order_of(numbers)
        numbers, users = numbers.take(order), users.take(order)
        bounds = np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))
        sharers, once = array("i", users.tobytes()), array("q", [tick])
        for number, (start, stop) in zip(
            numbers[bounds[:-1]].tolist(), pairwise(bounds.tolist()), strict=True
        ):
            claim = cast(Claim, self.claims.by_number[number])
            claim.sharers += sharers[start:stop]
            claim.shared_in += once * (stop - start)
            if not claim.ticks or claim.ticks[-1] != tick:
                claim.ticks.append(tick)
        if self.unsaved:
            self.unsaved.shared.add(self.claims.serials.take(numbers), users, tick)

    def remove_sharers(self, claim: Claim, gone: Ints) -> None:
        users, ticks = claim.shares()
        kept = ~np.isin(users, gone)
        claim.set_shares(users[kept], ticks[kept])
        self.claims.unlist(claim, gone)
        claim.origin = UNKNOWN if claim.origin in gone else claim.origin
        self.touch(claim)
        self.news.claims[claim] = True
        if self.unsaved:
            self.unsaved.shared.discard(claim.serial, gone)
            self.unsaved.unshared.add(claim.serial, gone)

    def settle(self, claims: Sequence[Claim], places: Ints, slots: Ints) -> Bools:
        """Returns which slots were not settled before their turn. This is what makes a prebunk go once.

        Each slot is for `claims[places[i]]`. The places ascend.
        """
        new = add_to_each([claim.settled for claim in claims], places, slots)
        places = places[new]
        for place in np.flatnonzero(np.bincount(places)).tolist():
            self.touch(claims[place])
        if self.unsaved and claims:
            self.unsaved.settled.add(np.array([claim.serial for claim in claims]).take(places), slots[new])
        return new

    def unsettle(self, claim: Claim, slots: Ints) -> None:
        """These have neither been sent the claim's prebunk nor are known to have shared it."""
        claim.settled.discard(slots)
        claim.awaiting.discard(slots)
        self.touch(claim)
        self.news.claims[claim] = True
        if self.unsaved:
            self.unsaved.settled.discard(claim.serial, slots)
            self.unsaved.unsettled.add(claim.serial, slots)

    def may_interrupt(self, slots: Ints, now: int) -> Bools:
        """Which of these `send` would not make silent."""
        if not self._settings.limits_interruptions:
            return np.ones(len(slots), np.bool_)
        days, quiet = self.zones.local(self.network.user_of[slots], np.full(len(slots), now))
        cap = self._settings.daily_cap
        return ~quiet if cap is None else ~quiet & self.counts.fit(slots, days, cap)

    def send(self, subjects: list[Subject], rows: NDArray[Any], slots: Ints, times: Longs) -> Deliveries:
        """Address `rows` to slots that have just been settled. They go out at `times`."""
        rows["user"] = users = self.network.user_of.take(slots)
        if self._settings.limits_interruptions and len(slots):
            days, silent = self.zones.local(users, times)
            if (cap := self._settings.daily_cap) is not None:
                awake = ~silent
                silent[awake] = ~self.counts.add(slots[awake], days[awake], cap)
            rows["silent"] = silent
        self.loads.add(slots, times)
        if self.unsaved:
            self.unsaved.loaded.append(slots)
        return Deliveries(self.network.names, subjects, rows)

    def take_news(self, tick: int) -> News:
        """Begin to close a tick. What is done here depends on the shares alone, so all shards do the same."""
        ttl = self._settings.tick_of(self._settings.claim_ttl)
        period = max(ttl // 8, 1)
        for claim in list(self.news.claims):
            earlier, count = bisect_right(claim.ticks, self.closed), bisect_right(claim.ticks, tick)
            if 0 < earlier < count and not claim.forgotten:
                before, latest = claim.ticks[earlier - 1], claim.ticks[count - 1]
                if self.rewired > before:
                    claim.base = latest
                    self.touch(claim)
                if len(claim.sharers) > SHARES_KEPT and before // period != latest // period:
                    self._forget_unknown_sharers(claim, min(latest - ttl, claim.shared_in[-SHARES_KEPT]) - 1)
        news, self.news = self.news, News()
        return news

    def _forget_unknown_sharers(self, claim: Claim, until: int) -> None:
        """A claim that never dies would otherwise keep everyone outside the graph who ever shared it."""
        users, _ = claim.shares(until)
        if len(gone := users[~self.network.is_known(users)]):
            self.remove_sharers(claim, gone)
            slots = self.network.slot_of[gone]
            slots = slots[slots != NO_SLOT]
            self.unsettle(claim, slots[self.loads.last[slots] == NEVER])
