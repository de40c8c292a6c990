"""On the event clock, tells a real gap in the stream from an event with a wrong date.

A fixed limit on dates would not do: recordings have gaps of years, and simulations may be set in the future.
But after a real gap the stream goes on from the new time, and after a wrong date it comes back. So an event
that jumps ahead of its partition is held, and judged by the dates of the next messages. A stream in time
order is never changed, and the verdict depends only on the topic's contents unless the partition goes idle.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from scheduler.core.events import Erase, Unguard
from scheduler.core.units import HOUR, NEVER
from scheduler.service.clocks.entries import ERROR, MARK, NO_ENTRIES, Entries
from scheduler.service.clocks.merge import PartitionBuffer
from scheduler.transport.messages import Message

log = logging.getLogger(__name__)

#: An event that is further ahead of its partition than this, in microseconds, may be misdated.
MAX_JUMP = 6 * HOUR
_MESSAGES_TO_JUDGE_BY = 100


class MisdatedGate:
    """Passes one partition's messages to its buffer. A misdated event is given the partition's time."""

    def __init__(self, buffer: PartitionBuffer, on_misdated: Callable[[Message], None]) -> None:
        self._buffer, self._on_misdated = buffer, on_misdated
        self._has_warned = False
        #: An event that jumps ahead and is not judged yet, and the messages after it.
        self.waiting = NO_ENTRIES

    def add(self, entries: Entries) -> None:
        self.waiting = Entries.join([self.waiting, entries])
        self._pass_until_jump()
        # A mark (a producer's watermark) states the time outright, so stop waiting once one has come.
        while len(self.waiting) > _MESSAGES_TO_JUDGE_BY or MARK in self.waiting.events.kinds:
            self.decide()

    def decide(self, stream_time: int | None = None) -> None:
        """Judge the first waiting event by the messages that have come after it.

        If its partition is idle, `stream_time` is the latest time that any partition has reached. The event
        then keeps waiting only if it is dated in the future and no other event shows what the time is.
        """
        first, after = self.waiting[:1], self.waiting[1 : 1 + _MESSAGES_TO_JUDGE_BY]
        after = after[: min(after.rows_of(MARK), default=_MESSAGES_TO_JUDGE_BY) + 1]
        message, date = first.messages[0], int(first.events.times[0])
        times = after.events.times[after.events.kinds != ERROR].tolist()
        earlier = [time for time in times if time < date - MAX_JUMP]
        latest_plausible = message.timestamp + MAX_JUMP
        if date <= latest_plausible:
            # A past date is plausible: only a majority of earlier dates, two at least, rejects it.
            misdated = len(earlier) > max(len(times) / 2, 1)
        elif earlier or stream_time is None:
            misdated = bool(earlier)
        else:
            # The few later messages may be copies that the producer sent again, with the same wrong
            # date. So they confirm a date in the future only if the stream is in the future already.
            is_confirmed = bool(times) and not NEVER < stream_time <= latest_plausible
            misdated = date > stream_time + MAX_JUMP and not is_confirmed
        if misdated:
            known = NEVER if stream_time is None else stream_time
            time = self._buffer.max_time if self._buffer.max_time > NEVER else min(earlier, default=known)
            if time == NEVER:
                self._warn_of_future_start(message)
                return
            self._on_misdated(message)
            event: Any = first.event(0)
            # The earlier dates after an opt-out may be retried guards, which it must still overrule.
            own_date = {"own_date": date} if isinstance(event, Unguard | Erase) else {}
            first = Entries.of(first.messages, [replace(event, time=time, **own_date)])
        self._buffer.add(first, first.events.times, sort_ties=True)
        self.waiting = self.waiting[1:]
        self._pass_until_jump()

    def _warn_of_future_start(self, message: Message) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "The first event, at offset %d of input partition %d, is dated in the future. "
                "It waits until another event shows what the time is.",
                *(message.offset, message.partition),
            )

    def _pass_until_jump(self) -> None:
        """Move waiting messages to the buffer, stopping at the first event that is over `MAX_JUMP` ahead."""
        waiting, times = self.waiting, self.waiting.events.times
        before = np.maximum.accumulate(np.append(self._buffer.max_time, times))[:-1]
        jumps = waiting.is_event & (times > np.where(before > NEVER, before, waiting.timestamps) + MAX_JUMP)
        if count := int(jumps.argmax()) if jumps.any() else len(waiting):
            self._buffer.add(waiting[:count], times[:count], sort_ties=True)
        self.waiting = waiting[count:] if count < len(waiting) else NO_ENTRIES
