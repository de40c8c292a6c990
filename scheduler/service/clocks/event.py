"""The event clock: time is what the events say, and the deliveries are those of a replay."""

import logging
from collections.abc import Callable, Iterator, Sequence

from scheduler.core import event_time
from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Step
from scheduler.core.units import FOREVER, HOUR, NEVER, SECOND
from scheduler.service.clocks.base import Clock, ClockInputs, now
from scheduler.service.clocks.entries import Entries
from scheduler.service.clocks.idle_partitions import IdlePartitions
from scheduler.service.clocks.misdated import LEAP, MisdatedGate
from scheduler.transport.messages import Message

log = logging.getLogger(__name__)

#: In units of `--idle-after`: how long a partition whose producer writes marks is waited for, and the
#: silence on every partition that ends a stream which has no marks.
_MARKED_WAIT = 30
_END_WAIT = 8


class EventClock(Clock):
    def __init__(self, inputs: ClockInputs) -> None:
        super().__init__(inputs)
        self._idle = inputs.idle_after / SECOND
        self._idle_partitions = IdlePartitions(self.source, self._idle / 4, _MARKED_WAIT * self._idle)
        self._gates = {
            number: MisdatedGate(lane, self._misdated) for number, lane in self.merge.lanes.items()
        }
        self._advanced = NEVER

    def order(self, runs: Sequence[Entries], most: int) -> Entries:
        for run in runs:
            last = run.messages[-1]
            self._gates[last.partition].add(run)
            self._idle_partitions.saw(last.partition, last.offset)
        self._idle_partitions.update()
        self._decide_leaps()
        return self.merge.release(FOREVER if self.source.exhausted else self._complete(), most)

    def apply(self, step: Step, written: Longs) -> Iterator[Deliveries]:
        return self._timed(event_time.feed(self._engine, [step]))

    def close_ticks(self, budget: float, needs_more: Callable[[], bool]) -> Iterator[Deliveries]:
        """`apply` closes the ticks before an event. Those after the last need a mark, or an end."""
        cursors = [lane.cursor for lane in self.merge.lanes.values()]
        until = min(cursor.promised if cursor else NEVER for cursor in cursors)
        last = max(cursor.reached if cursor else NEVER for cursor in cursors)
        if last > NEVER and not len(self.merge) and self._ended():
            until = self._engine.settings.tick_end(last)
        if until > self._advanced:
            self._advanced = until
            yield from self.close_ticks_until(until)

    def close_ticks_until(self, until: int) -> Iterator[Deliveries]:
        return self._timed(event_time.advance(self._engine, until))

    def latency_start(self) -> int:
        """An event's own time may be years ago."""
        return now()

    def _complete(self) -> int:
        """The time up to which every partition has been heard, or waited for long enough."""
        lanes, idle = self.merge.lanes, self._idle_partitions
        times = []
        for number, lane in lanes.items():
            wait = self._idle * (_MARKED_WAIT if lane.marked else 1)
            times.append(
                max(lane.complete, self._waited(wait)) if idle.silent(number, wait) else lane.complete
            )
        return min(times)

    def _waited(self, seconds: float) -> int:
        """The time before the first event that was written less than `seconds` ago."""
        until = FOREVER
        for number, lane in self.merge.lanes.items():
            end = self._idle_partitions.end_before(number, seconds) or 0
            if part := next((part for part in lane.parts if part.messages[-1].offset >= end), None):
                until = min(until, int(part.at[part.messages.before(end)]) - 1)
        return until

    def _decide_leaps(self) -> None:
        """An event far ahead that has waited long enough is judged by the messages that have followed it."""
        for number, gate in self._gates.items():
            while gate.waiting and self.source.exhausted:
                gate.decide()
            end = self._idle_partitions.end_before(number, self._idle) if gate.waiting else None
            if end is not None and self._idle_partitions.has_read(number, end):
                elsewhere = max(lane.reached for lane in self.merge.lanes.values())
                for _ in range(len(gate.waiting)):
                    if gate.waiting and gate.waiting.messages[0].offset < end:
                        gate.decide(elsewhere)

    def _ended(self) -> bool:
        if self.source.finite:
            return self.source.exhausted
        lanes = self.merge.lanes
        if all(lane.cursor and lane.cursor.marks == "ended" for lane in lanes.values()):
            return True
        wait = _END_WAIT * self._idle
        return all(
            not lane.marked and self._idle_partitions.silent(number, wait) for number, lane in lanes.items()
        )

    def _timed(self, steps: Iterator[Deliveries]) -> Iterator[Deliveries]:
        ticks, since = self._engine.totals.ticks, now()
        yield from steps
        closed, took = self._engine.totals.ticks - ticks, now() - since
        for _ in range(closed):
            self.metrics.process.tick_closed(took // closed)

    def _misdated(self, message: Message) -> None:
        self.metrics.dated_ahead()
        log.warning(
            "The event at offset %d of input partition %d is over %d hours ahead of those around it. "
            "It is applied at their time.",
            *(message.offset, message.partition, LEAP // HOUR),
        )
