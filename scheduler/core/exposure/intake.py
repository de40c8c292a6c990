"""Applies events: writes them in the ledger, and has whoever they expose prebunked at once."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from scheduler.core.arrays import Bytes, Ints, Longs, texts
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import (
    FOLLOW,
    SHARE,
    Activity,
    Arrival,
    Guard,
    Prebunk,
    Retract,
    Share,
    Step,
    Unguard,
)
from scheduler.core.exposure.concerned import GUARD, Numbered
from scheduler.core.exposure.dispatch import Dispatcher
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.notes import Note
from scheduler.core.model import hazards
from scheduler.core.network.adjacency import ABSENT
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER


@dataclass
class Totals:
    """Running totals since the engine was made."""

    #: Events dated at or before a tick that had closed.
    late: int = 0
    #: Shares by users who are not in the network, and shares of retracted claims.
    unknown_users: int = 0
    retracted: int = 0
    #: Retractions and contents that were dropped because there were too many.
    dropped_notes: int = 0
    #: Ticks that were closed one by one; idle ones are skipped.
    ticks: int = 0
    lps: Counter[str] = field(default_factory=Counter)


class Intake:
    def __init__(
        self, ledger: Ledger, dispatcher: Dispatcher, settings: Settings, hops: int, counts: Totals
    ) -> None:
        """Whoever is within `hops` of a sharer is prebunked at once."""
        self._ledger, self._dispatcher, self._settings = ledger, dispatcher, settings
        self._hops, self._counts = hops, counts
        self.refused: list[Share] = []
        self.dropped: list[str] = []
        #: The number of the tick that is being closed, or was last. Events are too late for it.
        self.closing = NEVER

    def times(self, step: Step, now: int | None) -> Longs:
        """When each event takes effect. That never goes back."""
        stamps = _stamps(step)
        times: Longs = np.maximum(stamps if now is None else np.full_like(stamps, now), self._ledger.clock)
        return np.maximum.accumulate(times)

    def apply(self, step: Step, times: Longs, arrival: Arrival) -> Iterator[Deliveries]:
        """The events must fall in one tick. They are cut into runs within which no claim expires."""
        ledger, settings, start = self._ledger, self._settings, 0
        closed = max(ledger.closed, self.closing)
        tick = max(settings.tick_of(int(times[0])), closed + 1)
        if closed != NEVER:
            self._counts.late += int(np.count_nonzero(_stamps(step) <= closed * settings.tick))
        while start < len(times):
            first = int(arrival.times[start])
            yield from self._expire(min(first, arrival.complete) - 1)
            expiry = min(ledger.claims.next_expiry, first + settings.claim_ttl)
            stop = (
                int(arrival.times.searchsorted(expiry, "right")) if expiry < arrival.complete else len(times)
            )
            rows, start, ledger.clock = slice(start, stop), stop, int(times[stop - 1])
            if isinstance(step, Activity):
                run = step if stop - rows.start == len(step) else step[rows]
                yield self._activity(run, times[rows], replace(arrival, times=arrival.times[rows]), tick)
            else:
                yield from self._change(step, times, tick)

    def _expire(self, now: int) -> Iterator[Deliveries]:
        yield from self._dispatcher.finish(lambda claim: claim.last_shared + self._settings.claim_ttl <= now)
        self._ledger.expire(now)

    def _activity(self, run: Activity, times: Longs, arrival: Arrival, tick: int) -> Deliveries:
        ledger, network, is_share = self._ledger, self._ledger.network, run.kinds == SHARE
        shares, edges = np.flatnonzero(is_share), np.flatnonzero(~is_share)
        users, objects = ledger.admit(run.users), np.empty(len(run), np.int32)
        weights = np.full(len(run), np.nan, np.float32)
        unknown = shares[~network.is_known(users[shares])]
        if len(edges):
            objects[edges], weights[edges] = (
                ledger.admit(run.objects.take(edges)),
                hazards(run.probability[edges].astype(np.float32)),
            )
            unknown = _before_any_follow(unknown, run.kinds, users, objects)
        self._counts.unknown_users += len(unknown)
        if len(shares):
            objects[shares] = self._claims(run, shares, users, arrival)

        events = Numbered(run.kinds, users, objects, weights)
        effective, deliveries = self._dispatcher.at_once(events, self._hops, run.times, times)
        ledger.add_sharers(objects[effective & is_share], users[effective & is_share], tick)
        if len(edited := edges[effective[edges]]):
            ledger.edges_edited(users[edited], objects[edited], tick)
        return deliveries

    def _claims(self, run: Activity, shares: Longs, users: Ints, arrival: Arrival) -> Ints:
        """The number of each share's claim; `ABSENT` if it is retracted, or there is no room for it."""
        ledger, claims = self._ledger, self._ledger.claims
        # New claims start in the order first shared, because ties go to the older claim.
        encoded = (run.objects if len(shares) == len(run) else run.objects.take(shares)).dictionary_encode()
        codes, names = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        first, last = np.full(len(names), len(run)), np.zeros(len(names), np.int64)
        np.minimum.at(first, codes, shares)
        np.maximum.at(last, codes, arrival.times[shares])
        numbers, retracted = np.full(len(names), ABSENT, np.int32), np.zeros(len(names), np.bool_)
        for code, (name, row, arrived) in enumerate(zip(names, first.tolist(), last.tolist(), strict=True)):
            claim = claims.get(name)
            if not claim and ledger.notes.is_retracted(name):
                ledger.note(name, Note(arrived, None))
                retracted[code] = True
            elif claim or len(claims) < self._settings.max_claims:
                claim = claim or claims.start(
                    name, int(users[row]), arrival.births.pop(name, int(run.times[row])), arrived
                )
                claim.last_shared, numbers[code] = max(claim.last_shared, arrived), claim.number
                ledger.touch(claim)
        self._counts.retracted += int(np.count_nonzero(retracted[codes]))
        if len(rows := shares[((numbers == ABSENT) & ~retracted)[codes]]):
            self.refused += cast(Iterable[Share], run[rows])
        return numbers.take(np.asarray(codes))

    def _change(
        self, change: Guard | Unguard | Retract | Prebunk, times: Longs, tick: int
    ) -> Iterator[Deliveries]:
        ledger, dispatcher = self._ledger, self._dispatcher
        if isinstance(change, Guard | Unguard):
            guarded = np.array([isinstance(change, Guard)])
            named = ledger.admit(texts([change.user]))
            if ledger.fan_outs:
                yield dispatcher.hurry(ledger.network.slot_of[named])
            users = ledger.set_guarded(named, guarded, tick)
            if isinstance(change, Guard) and change.time_zone:
                dispatcher.move(named, change.time_zone)
            if len(users) and guarded[0]:
                events = Numbered.alike(GUARD, users, users)
                yield dispatcher.at_once(events, self._hops, _stamps(change), times)[1]
        elif isinstance(change, Retract) or not ledger.notes.is_retracted(change.claim):
            claim = ledger.claims.get(change.claim)
            yield from dispatcher.finish(lambda other: other is claim)
            if isinstance(change, Retract) and claim:
                ledger.forget(claim)
            ledger.note(change.claim, Note(ledger.clock, getattr(change, "content", None)))
            self.dropped += (dropped := ledger.drop_surplus_notes())
            self._counts.dropped_notes += len(dropped)


def _stamps(step: Step) -> Longs:
    return step.times if isinstance(step, Activity) else np.array([step.time])


def _before_any_follow(shares: Longs, kinds: Bytes, users: Ints, objects: Ints) -> Longs:
    """Those of these rows whose user has no part in an earlier follow of the run."""
    if not len(shares):
        return shares
    first: dict[int, int] = {}
    for row in np.flatnonzero(kinds == FOLLOW)[::-1].tolist():
        first[users[row]] = first[objects[row]] = row
    return shares[shares < [first.get(user, len(kinds)) for user in users[shares].tolist()]]
