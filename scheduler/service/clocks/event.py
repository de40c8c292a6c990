"""The event clock: time comes from the events, and from *marks* (watermarks that a producer writes)."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence

from scheduler.core import event_time
from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Step
from scheduler.core.units import FOREVER, HOUR, NEVER, SECOND
from scheduler.service.clocks.base import Clock, now
from scheduler.service.clocks.entries import Entries
from scheduler.service.clocks.misdated import MAX_JUMP, MisdatedGate
from scheduler.transport.interfaces import Source
from scheduler.transport.messages import Message

log = logging.getLogger(__name__)

#: How long an idle partition is waited for if its producer writes marks, in multiples of `--idle-after`.
_MARKED_WAIT = 30
#: How long every partition must be idle to end a stream that has no marks, in multiples of `--idle-after`.
_END_WAIT = 8


class EventClock(Clock):
    def __post_init__(self) -> None:
        self._idle_seconds = self.idle_after / SECOND
        self._idle = IdlePartitions(self.source, self._idle_seconds / 4, _MARKED_WAIT * self._idle_seconds)
        buffers = self.merge.buffers
        self._gates = {number: MisdatedGate(buffers[number], self._report_misdated) for number in buffers}
        self._closed_until = NEVER

    def order(self, batches: Sequence[Entries], most: int) -> Entries:
        for batch in batches:
            last = batch.messages[-1]
            self._gates[last.partition].add(batch)
            self._idle.note_read(last.partition, last.offset)
        self._idle.update()
        self._judge_jumps()
        return self.merge.release(FOREVER if self.source.exhausted else self._release_time(), most)

    def apply(self, step: Step, timestamps: Longs) -> Iterator[Deliveries]:
        return self._timed(event_time.feed(self.engine, [step]))

    def close_ticks(self, budget: float, needs_more: Callable[[], bool]) -> Iterator[Deliveries]:
        """Close the ticks that a mark or the stream's end completes. `apply` closes those before an event."""
        cursors = [buffer.cursor for buffer in self.merge.buffers.values()]
        until = min(cursor.promised if cursor else NEVER for cursor in cursors)
        last = max(cursor.reached if cursor else NEVER for cursor in cursors)
        if last > NEVER and not len(self.merge) and self._stream_ended():
            until = self.engine.settings.tick_end(last)
        if until > self._closed_until:
            self._closed_until = until
            yield from self.close_ticks_until(until)

    def close_ticks_until(self, until: int) -> Iterator[Deliveries]:
        return self._timed(event_time.advance(self.engine, until))

    def latency_start(self) -> int:
        """The wall time, because an event's own time may be years ago."""
        return now()

    def _release_time(self) -> int:
        """The time up to which events may be applied: the lowest watermark. Idle partitions time out."""
        times = []
        for number, buffer in self.merge.buffers.items():
            wait = self._idle_seconds * (_MARKED_WAIT if buffer.expects_marks else 1)
            waited_until = self._time_before_recent(wait) if self._idle.is_idle(number, wait) else NEVER
            times.append(max(buffer.watermark, waited_until))
        return min(times)

    def _time_before_recent(self, seconds: float) -> int:
        """The latest time to release that still holds back all events written in the last `seconds`."""
        until = FOREVER
        for number, buffer in self.merge.buffers.items():
            end = self._idle.end_before(number, seconds) or 0
            if batch := next((batch for batch in buffer.batches if batch.messages[-1].offset >= end), None):
                until = min(until, int(batch.merge_times[batch.messages.count_before(end)]) - 1)
        return until

    def _judge_jumps(self) -> None:
        """Decide whether each event dated far ahead is misdated, once it has waited `--idle-after`."""
        for number, gate in self._gates.items():
            while gate.waiting and self.source.exhausted:
                gate.decide()
            end = self._idle.end_before(number, self._idle_seconds) if gate.waiting else None
            if end is not None and self._idle.has_read(number, end):
                stream_time = max(buffer.max_time for buffer in self.merge.buffers.values())
                for _ in range(len(gate.waiting)):
                    if gate.waiting and gate.waiting.messages[0].offset < end:
                        gate.decide(stream_time)

    def _stream_ended(self) -> bool:
        if self.source.finite:
            return self.source.exhausted
        buffers = self.merge.buffers
        if all(buffer.cursor and buffer.cursor.marks == "ended" for buffer in buffers.values()):
            return True
        wait = _END_WAIT * self._idle_seconds
        is_unmarked = not any(buffer.expects_marks for buffer in buffers.values())
        return is_unmarked and all(self._idle.is_idle(number, wait) for number in buffers)

    def _timed(self, steps: Iterator[Deliveries]) -> Iterator[Deliveries]:
        """Run `steps`, and record in the metrics the mean duration of the ticks that they close."""
        ticks, since = self.engine.totals.ticks, now()
        yield from steps
        closed, took = self.engine.totals.ticks - ticks, now() - since
        for _ in range(closed):
            self.metrics.process.tick_time.observe(took // closed / SECOND)

    def _report_misdated(self, message: Message) -> None:
        self.metrics.future_events.inc()
        log.warning(
            "The event at offset %d of input partition %d is over %d hours ahead of those around it. "
            "It is applied at their time.",
            *(message.offset, message.partition, MAX_JUMP // HOUR),
        )


class IdlePartitions:
    """Finds idle partitions by their end offsets. An empty poll may mean only an outage or a pause."""

    def __init__(self, source: Source, interval: float, retention: float) -> None:
        """End offsets are fetched every `interval` seconds, and kept for `retention` seconds."""
        self._source, self._interval, self._retention = source, interval, retention
        #: The monotonic time of each fetch, with its end offsets by partition. Oldest first.
        self._history: deque[tuple[float, Mapping[int, int]]] = deque()
        self._positions: Mapping[int, int] = {}
        self._due = 0.0

    def update(self) -> None:
        asked = time.monotonic()
        if asked < self._due:
            return
        ends = self._source.end_offsets()
        self._due = time.monotonic() + self._interval
        if ends is None:
            # Nobody could write while the broker was away, so that time does not count as idle.
            self._history.clear()
            return
        self._positions = self._source.positions()
        self._history.append((asked, ends))
        while len(self._history) > 1 and self._history[1][0] <= asked - self._retention:
            self._history.popleft()

    def end_before(self, partition: int, seconds: float) -> int | None:
        """The partition's end offset at least `seconds` before the latest fetch. None if it is not known."""
        for asked, ends in reversed(self._history):
            if asked <= self._history[-1][0] - seconds:
                return ends[partition]
        return None

    def has_read(self, partition: int, end: int) -> bool:
        return self._positions[partition] >= end

    def is_idle(self, partition: int, seconds: float) -> bool:
        """True if the partition has been read to its end, and has not grown for `seconds`."""
        end = self.end_before(partition, seconds)
        return end is not None and end == self._history[-1][1][partition] and self.has_read(partition, end)

    def note_read(self, partition: int, offset: int) -> None:
        """Move the partition's last fetched end offset past `offset`, if that message was written since."""
        if self._history:
            asked, ends = self._history[-1]
            if offset >= ends[partition]:
                self._history[-1] = asked, {**ends, partition: offset + 1}
