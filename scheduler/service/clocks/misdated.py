"""On the event clock, tells an honest gap in the stream from an event with a wrong date.

No limit on dates can: recordings have gaps of years, and simulations may be set in the future. But after
an honest gap the stream goes on from the new time, and after a wrong date it comes back. So an event that
leaps ahead of its partition waits for the ones after it, and they decide. A stream in time order is never
changed, and the verdict follows from the log alone unless the partition falls silent first.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from scheduler.core.units import HOUR, NEVER
from scheduler.service.clocks.entries import ERROR, MARK, NO_ENTRIES, Entries
from scheduler.service.clocks.merge import Lane
from scheduler.transport.messages import Message

log = logging.getLogger(__name__)

#: An event further ahead of its partition than this is judged by so many of the messages after it.
LEAP = 6 * HOUR
EVIDENCE = 100


class MisdatedGate:
    """Passes one partition's messages to its lane. A misdated event is given the lane's time."""

    def __init__(self, lane: Lane, on_misdated: Callable[[Message], None]) -> None:
        self._lane = lane
        self._on_misdated = on_misdated
        self._has_warned = False
        #: An event that leaps, and the messages after it.
        self.waiting = NO_ENTRIES

    def add(self, entries: Entries) -> None:
        self.waiting = Entries.join([self.waiting, entries])
        self._pass_up_to_a_leap()
        # A mark states the time outright, so nothing more is waited for once one has come.
        while len(self.waiting) > EVIDENCE or MARK in self.waiting.events.kinds:
            self.decide()

    def decide(self, elsewhere: int | None = None) -> None:
        """Judge the first waiting event by the messages that have come after it.

        If its partition has fallen silent, `elsewhere` is the latest time that any lane has reached. The
        event then stays only if it is dated in the future and nothing at all says what the time is.
        """
        first, after = self.waiting[:1], self.waiting[1 : 1 + EVIDENCE]
        after = after[: min(after.rows_of(MARK), default=EVIDENCE) + 1]
        message, date = first.messages[0], int(first.events.times[0])
        times = after.events.times[after.events.kinds != ERROR].tolist()
        back = [time for time in times if time < date - LEAP]
        present = message.written + LEAP
        if date <= present:
            # A past date is plausible: only a majority of earlier dates, two at least, rejects it.
            misdated = len(back) > max(len(times) / 2, 1)
        elif back or elsewhere is None:
            misdated = bool(back)
        else:
            # The few messages after it may be copies that its producer sent again, with the same wrong
            # date. So they confirm a date in the future only if the stream is in the future already.
            misdated = date > elsewhere + LEAP and (not times or NEVER < elsewhere <= present)
        if misdated:
            known = NEVER if elsewhere is None else elsewhere
            time = self._lane.reached if self._lane.reached > NEVER else min(back, default=known)
            if time == NEVER:
                self._warn_of_hold(message)
                return
            self._on_misdated(message)
            first = Entries.of(first.messages, [replace(cast(Any, first.event(0)), time=time)])
        self._lane.add(first, first.events.times, ties=True)
        self.waiting = self.waiting[1:]
        self._pass_up_to_a_leap()

    def _warn_of_hold(self, message: Message) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "The first event, at offset %d of input partition %d, is dated in the future. "
                "It waits until another event shows what the time is.",
                *(message.offset, message.partition),
            )

    def _pass_up_to_a_leap(self) -> None:
        waiting, times = self.waiting, self.waiting.events.times
        before = np.maximum.accumulate(np.append(self._lane.reached, times))[:-1]
        leaps = waiting.is_event & (times > np.where(before > NEVER, before, waiting.written) + LEAP)
        if count := int(leaps.argmax()) if leaps.any() else len(waiting):
            self._lane.add(waiting[:count], times[:count], ties=True)
        self.waiting = waiting[count:] if count < len(waiting) else NO_ENTRIES
