"""Applies events: writes them to the ledger (the engine's state), and prebunks whoever they expose."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import assert_never, cast

import numpy as np

from scheduler.core.arrays import Bytes, Ints, Longs, texts
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import (
    FOLLOW,
    SHARE,
    Activity,
    Arrival,
    Content,
    Guard,
    Prebunk,
    Retract,
    Share,
    Step,
    Unguard,
    dates_of,
)
from scheduler.core.exposure.affected import GUARD, NumberedEvents
from scheduler.core.exposure.dispatch import Dispatcher
from scheduler.core.ledger import retention
from scheduler.core.ledger.claims import Note
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.model import hazards
from scheduler.core.network.adjacency import ABSENT
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.units import NEVER


@dataclass
class Totals:
    """Running totals since the engine was made."""

    #: Events whose timestamp fell in a tick that had already closed, or was closing.
    late: int = 0
    #: Shares by users who are not in the network, and shares of retracted claims.
    unknown_users: int = 0
    retracted: int = 0
    #: Claims whose prebunk content was dropped for lack of room.
    dropped_notes: int = 0
    #: Ticks that were computed. Idle ticks are skipped, and not counted.
    ticks: int = 0
    #: Linear programs solved, by the solver's name.
    lps: Counter[str] = field(default_factory=Counter)


class Intake:
    def __init__(self, ledger: Ledger, dispatcher: Dispatcher, totals: Totals) -> None:
        self._ledger, self._settings = ledger, ledger.settings
        self._dispatcher, self._totals = dispatcher, totals
        #: The shares of new claims that were refused because `max_claims` claims were active.
        self.refused: list[Share] = []
        #: The claims whose content was dropped for lack of room.
        self.dropped: list[str] = []

    def apply(self, step: Step, times: Longs, arrival: Arrival) -> Iterator[Deliveries]:
        """Apply the events at `times`, in runs within which no claim expires."""
        ledger, settings, start = self._ledger, self._settings, 0
        if int(times[-1]) > settings.tick_end(int(times[0])):
            raise ValueError("the events of one step must fall in one tick")
        tick = max(settings.tick_of(int(times[0])), ledger.latest_tick + 1)
        if ledger.latest_tick != NEVER:
            self._totals.late += int(np.count_nonzero(dates_of(step) <= ledger.latest_tick * settings.tick))
        while start < len(times):
            first, stop = int(arrival.times[start]), len(times)
            yield from self._expire(min(first, arrival.watermark) - 1)
            if (expiry := min(ledger.claims.next_expiry, first + settings.claim_ttl)) < arrival.watermark:
                stop = int(arrival.times.searchsorted(expiry, "right"))
            rows, start, ledger.clock = slice(start, stop), stop, int(times[stop - 1])
            match step:
                case Activity():
                    run = step if stop - rows.start == len(step) else step[rows]
                    yield self._apply_run(run, times[rows], replace(arrival, times=arrival.times[rows]), tick)
                case Guard() | Unguard():
                    yield from self._guard_or_unguard(step, times, tick)
                case Retract():
                    yield from self._set_content(step.claim, None)
                case Prebunk():
                    if step.claim not in ledger.notes.retracted:
                        yield from self._set_content(step.claim, step.content)
                case _:
                    assert_never(step)

    def _expire(self, now: int) -> Iterator[Deliveries]:
        """Forget the claims that expire by `now`, after prebunking any followers still queued for them."""
        ttl = self._settings.claim_ttl
        yield from self._dispatcher.drain_fan_outs(of=lambda claim: claim.last_shared + ttl <= now)
        retention.expire_claims(self._ledger, now)

    def _apply_run(self, run: Activity, times: Longs, arrival: Arrival, tick: int) -> Deliveries:
        """Apply a run of shares, follows and unfollows, during which no claim expires."""
        ledger, network, is_share = self._ledger, self._ledger.network, run.kinds == SHARE
        shares, edges = np.flatnonzero(is_share), np.flatnonzero(~is_share)
        users, objects = ledger.intern(run.users), np.empty(len(run), np.int32)
        weights = np.full(len(run), np.nan, np.float32)
        unknown = shares[~network.is_known(users[shares])]
        if len(edges):
            objects[edges] = ledger.intern(run.objects.take(edges))
            weights[edges] = hazards(run.probability[edges].astype(np.float32))
            unknown = _before_any_follow(unknown, run.kinds, users, objects)
        self._totals.unknown_users += len(unknown)
        if len(shares):
            objects[shares] = self._start_or_renew_claims(run, shares, users, arrival)

        events = NumberedEvents(run.kinds, users, objects, weights)
        effective, deliveries = self._dispatcher.prebunk_reached(events, run.times, times)
        ledger.add_sharers(objects[effective & is_share], users[effective & is_share], tick)
        if len(edited := edges[effective[edges]]):
            ledger.edges_edited(users[edited], objects[edited], tick)
        return deliveries

    def _start_or_renew_claims(self, run: Activity, shares: Longs, users: Ints, arrival: Arrival) -> Ints:
        """Returns each share's claim number: `ABSENT` if the claim is retracted, or there is no room."""
        ledger, claims = self._ledger, self._ledger.claims
        # Start new claims in the order of their first shares, because scheduling ties go to the older claim.
        encoded = (run.objects if len(shares) == len(run) else run.objects.take(shares)).dictionary_encode()
        codes, names = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        first, last = np.full(len(names), len(run)), np.zeros(len(names), np.int64)
        np.minimum.at(first, codes, shares)
        np.maximum.at(last, codes, arrival.times[shares])
        numbers, retracted = np.full(len(names), ABSENT, np.int32), np.zeros(len(names), np.bool_)
        for code, (name, row, arrived) in enumerate(zip(names, first.tolist(), last.tolist(), strict=True)):
            claim = claims.get(name)
            if not claim and name in ledger.notes.retracted:
                retracted[code] = True
            elif claim or len(claims) < self._settings.max_claims:
                claim = claim or claims.start(
                    name, int(users[row]), arrival.first_share_dates.pop(name, int(run.times[row])), arrived
                )
                claim.last_shared, numbers[code] = max(claim.last_shared, arrived), claim.number
                ledger.claim_edited(claim)
        self._totals.retracted += int(np.count_nonzero(retracted[codes]))
        if len(rows := shares[((numbers == ABSENT) & ~retracted)[codes]]):
            self.refused += cast(Iterable[Share], run[rows])
        return numbers.take(np.asarray(codes))

    def _guard_or_unguard(self, event: Guard | Unguard, times: Longs, tick: int) -> Iterator[Deliveries]:
        ledger, dispatcher = self._ledger, self._dispatcher
        users = ledger.intern(texts([event.user]))
        if ledger.fan_outs:
            yield dispatcher.deliver_waiting_now(ledger.network.slot_of[users])
        changed = ledger.set_guarded(users, np.array([isinstance(event, Guard)]), tick)
        if isinstance(event, Guard) and event.time_zone:
            ledger.profiles.zones.set_event_zones(users, texts([event.time_zone]))
            ledger.profiles_edited(users)
            slots = ledger.network.slot_of[users]
            dispatcher.wake(slots[slots != NO_SLOT])
        if isinstance(event, Guard) and len(changed):
            guards = NumberedEvents.of_kind(GUARD, changed, changed)
            yield dispatcher.prebunk_reached(guards, dates_of(event), times)[1]

    def _set_content(self, name: str, content: Content | None) -> Iterator[Deliveries]:
        """Set what a claim's prebunk says from now on. None retracts the claim."""
        ledger, claim = self._ledger, self._ledger.claims.get(name)
        yield from self._dispatcher.drain_fan_outs(of=lambda other: other is claim)
        if claim and content is None:
            ledger.forget(claim)
        ledger.set_note(name, Note(ledger.clock, content))
        self.dropped += (dropped := retention.drop_surplus_contents(ledger))
        self._totals.dropped_notes += len(dropped)


def _before_any_follow(shares: Longs, kinds: Bytes, users: Ints, objects: Ints) -> Longs:
    """The rows among `shares` whose user is neither follower nor followee in any earlier follow event."""
    if not len(shares):
        return shares
    first: dict[int, int] = {}
    for row in np.flatnonzero(kinds == FOLLOW)[::-1].tolist():
        first[users[row]] = first[objects[row]] = row
    return shares[shares < [first.get(user, len(kinds)) for user in users[shares].tolist()]]
