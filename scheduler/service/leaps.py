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
from scheduler.core.events import Event, recorded_order
from scheduler.core.units import HOUR, NEVER
from scheduler.formats.messages import Mark
from scheduler.service.merge import Decoded, Lane
from scheduler.transport.link import Message

log = logging.getLogger(__name__)

#: A step ahead that is longer than this needs witnesses.
LEAP = 6 * HOUR
WITNESSES = 100


class LeapGate:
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
        # A mark is its producer's word on the time, so no witness is needed after it.
        while self.waiting and (len(self.waiting) > WITNESSES or isinstance(event, Mark)):
            self.decide()

    def decide(self, elsewhere: int | None = None) -> None:
        """Judge the first waiting event by the witnesses it has.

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
                # A date that has passed is plausible, and one late event must not outvote it.
                misdated = len(back) > max(len(times) / 2, 1)
            elif back or elsewhere is None:
                misdated = bool(back)
            else:
                # A few witnesses may be a producer's retries: they cannot take a stream into the future.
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

    def _pass(self, message: Message, event: Event | Mark | InputError) -> None:
        if isinstance(event, InputError):
            self._lane.add(message, event, NEVER)
        elif isinstance(event, Mark):
            self._lane.add_mark(message, event)
        else:
            self._lane.add(message, event, event.time, recorded_order(event)[1:])
