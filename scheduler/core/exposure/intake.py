"""Applies events: writes them to the ledger (the engine's state), and prebunks whoever they expose."""

from collections.abc import Iterator
from dataclasses import replace
from typing import assert_never

import numpy as np

from scheduler.core.arrays import Longs, texts
from scheduler.core.contents import revised
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import (
    Activity,
    Arrival,
    Content,
    Erase,
    Pause,
    Prebunk,
    Resume,
    Retract,
    Step,
    dates_of,
)
from scheduler.core.exposure.activity import ActivityIntake
from scheduler.core.exposure.dispatch import Dispatcher
from scheduler.core.exposure.totals import Totals
from scheduler.core.ledger import erasing, retention
from scheduler.core.ledger.claims import Note
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.units import HOUR, NEVER

#: After a resume, overdue scheduled prebunks are spread over a period as long as the pause, up to this.
_LONGEST_RAMP = 6 * HOUR


class Intake:
    def __init__(self, ledger: Ledger, dispatcher: Dispatcher, totals: Totals) -> None:
        self._ledger, self._settings = ledger, ledger.settings
        self._dispatcher, self._totals = dispatcher, totals
        self._activity = ActivityIntake(ledger, dispatcher, totals)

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
                    arrived = replace(arrival, times=arrival.times[rows])
                    yield from self._activity.apply(run, times[rows], arrived, tick)
                case Erase():
                    yield from self._erase(step, tick)
                case Retract():
                    yield from self._set_content(step.claim, None)
                    if claim := ledger.claims.get(step.claim):
                        ledger.retract(claim, max(first, min(step.time, ledger.clock)))
                    if step.claim in ledger.claims.pauses:  # It would keep the recipients from expiring.
                        ledger.set_pause(step.claim, None)
                case Prebunk():
                    if step.claim not in ledger.notes.retracted:
                        yield from self._set_content(step.claim, step.content)
                case Pause():
                    yield from self._pause(step)
                case Resume():
                    yield from self._resume(step, first)
                case _:
                    assert_never(step)

    def _expire(self, now: int) -> Iterator[Deliveries]:
        """Forget the claims that expire by `now`, after prebunking any followers still queued for them."""
        ttl = self._settings.claim_ttl
        yield from self._dispatcher.drain_fan_outs(of=lambda each: each.claim.last_shared + ttl <= now)
        retention.expire_claims(self._ledger, now)

    def _erase(self, event: Erase, tick: int) -> Iterator[Deliveries]:
        ledger, dispatcher = self._ledger, self._dispatcher
        users = ledger.intern(texts([event.user]))
        yield from dispatcher.drain_fan_outs(of=lambda each: each.sharer == users[0])
        yield dispatcher.deliver_waiting_now(ledger.network.slot_of[users])
        erasing.erase(ledger, int(users[0]), event.own_date or event.time, tick)

    def _pause(self, event: Pause) -> Iterator[Deliveries]:
        ledger = self._ledger
        if event.claim not in ledger.notes.retracted and event.claim not in ledger.claims.pauses:
            yield from self._dispatcher.drain_fan_outs()
            ledger.set_pause(event.claim, min(event.time, ledger.clock))

    def _resume(self, event: Resume, arrived: int) -> Iterator[Deliveries]:
        ledger, claims = self._ledger, self._ledger.claims
        if (since := claims.pauses.get(event.claim)) is None:
            return
        yield from self._dispatcher.drain_fan_outs()
        covered = claims.covered_by(event.claim)
        for claim in covered:  # The time spent in a pause does not count against a claim's TTL.
            claim.last_shared += max(arrived - max(since, claim.last_shared), 0)
            claims.set_ramp(claim, arrived, min(max(arrived - since, 0), _LONGEST_RAMP))
            ledger.claim_edited(claim)
        ledger.set_pause(event.claim, None)
        yield from self._dispatcher.release_held([c for c in covered if not claims.is_stopped(c)], event.time)

    def _set_content(self, name: str, content: Content | None) -> Iterator[Deliveries]:
        """Revise what a claim's prebunk says from now on. None retracts the claim."""
        ledger = self._ledger
        yield from self._dispatcher.drain_fan_outs(of=lambda each: each.claim.name == name)
        before, harm = ledger.notes.get(name), ledger.harm(name)
        ledger.set_note(name, Note(ledger.clock, content and revised(before and before.content, content)))
        if content and ledger.harm(name) != harm and (claim := ledger.claims.get(name)):
            ledger.claim_edited(claim)
            self._dispatcher.wake(ledger.network.guarded_slots())  # Any user's plan may depend on the harm.
        self._totals.dropped += (dropped := retention.drop_surplus_contents(ledger))
        self._totals.dropped_notes += len(dropped)
