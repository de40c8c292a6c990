"""On the event clock, tells an honest gap in the stream from an event with a wrong date.

No limit on dates can: recordings have gaps of years, and simulations may be set in the future. But after
an honest gap the stream goes on from the new time, and after a wrong date it comes back. So an event that
leaps ahead of its partition waits for the ones after it, and they decide. A stream in time order is never
changed, and the verdict follows from the log alone unless the partition falls silent first.
"""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

from scheduler.core.errors import InputError
from scheduler.core.events import recorded_order
from scheduler.core.units import HOUR, NEVER
from scheduler.formats.messages.fields import LinkShare, Mark
from scheduler.service.clocks.merge import Decoded, Lane
from scheduler.transport.link import Message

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
        self.waiting: deque[tuple[Message, Decoded]] = deque()

    def add(self, message: Message, event: Decoded) -> None:
        if not self.waiting and not self._leaps(message, event):
            self._pass(message, event)
            return
        self.waiting.append((message, event))
        # A mark states the time outright, so nothing more is waited for once one has come.
        while self.waiting and (len(self.waiting) > EVIDENCE or isinstance(event, Mark)):
            self.decide()

    def decide(self, elsewhere: int | None = None) -> None:
        """Judge the first waiting event by the messages that have come after it.

        If its partition has fallen silent, `elsewhere` is the latest time that any lane has reached. The
        event then stays only if it is dated in the future and nothing at all says what the time is.
        """
        message, event = self.waiting[0]
        if not isinstance(event, InputError | Mark):
            times = [
                seen.time for _, seen in islice(self.waiting, 1, None) if not isinstance(seen, InputError)
            ]
            back = [time for time in times if time < event.time - LEAP]
            present = message.written + LEAP
            if event.time <= present:
                # A past date is plausible: only a majority of earlier dates, two at least, rejects it.
                misdated = len(back) > max(len(times) / 2, 1)
            elif back or elsewhere is None:
                misdated = bool(back)
            else:
                # The few messages after it may be copies that its producer sent again, with the same wrong
                # date. So they confirm a date in the future only if the stream is in the future already.
                misdated = event.time > elsewhere + LEAP and (not times or NEVER < elsewhere <= present)
            if misdated:
                known = NEVER if elsewhere is None else elsewhere
                time = self._lane.reached if self._lane.reached > NEVER else min(back, default=known)
                if time == NEVER:
                    self._warn_of_hold(message)
                    return
                self._on_misdated(message)
                event = replace(event, time=time)
        self.waiting.popleft()
        self._pass(message, event)
        while self.waiting and not self._leaps(*self.waiting[0]):
            self._pass(*self.waiting.popleft())

    def _warn_of_hold(self, message: Message) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "The first event, at offset %d of input partition %d, is dated in the future. "
                "It waits until another event shows what the time is.",
                *(message.offset, message.partition),
            )

    def _leaps(self, message: Message, event: Decoded) -> bool:
        if isinstance(event, InputError | Mark):
            return False
        return event.time > (self._lane.reached if self._lane.reached > NEVER else message.written) + LEAP

    def _pass(self, message: Message, event: Decoded) -> None:
        if isinstance(event, InputError):
            self._lane.add(message, event, NEVER)
        elif isinstance(event, Mark):
            self._lane.add_mark(message, event)
        elif isinstance(event, LinkShare):
            self._lane.add(message, event, event.time, (event.user, ""))
        else:
            self._lane.add(message, event, event.time, recorded_order(event)[1:])
