"""The two clocks. Each decides which messages may be applied, and when ticks close."""

import logging
import time
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.errors import InputError
from scheduler.core.events import Batch
from scheduler.core.units import HOUR, NEVER, SECOND
from scheduler.formats.messages import Mark
from scheduler.service.census import Census
from scheduler.service.leaps import LEAP, LeapGate
from scheduler.service.merge import FOREVER, Entry, Merge, decode
from scheduler.service.metrics import Metrics, ShardMetrics
from scheduler.transport.link import Message, Source

log = logging.getLogger(__name__)

#: In units of `--idle-after`: how long a partition whose producer writes marks is waited for, and the
#: silence on every partition that ends a stream which has no marks.
_MARKED_WAIT = 30
_END_WAIT = 8


def now() -> int:
    return time.time_ns() // 1000


class Clock(Protocol):
    is_wall: bool

    def admit(self, messages: Sequence[Message]) -> list[Entry]:
        """Take these in, and return whatever can be applied now, in order."""

    def apply(self, batch: Batch) -> Iterator[Deliveries]: ...

    def close_ticks(self, budget: float) -> Iterator[Deliveries]:
        """Work on the ticks that are due, if possible for `budget` seconds at most.

        The engine may be checkpointed once this is exhausted.
        """

    @property
    def idle_for(self) -> float:
        """The seconds until there is work to do even if no message comes."""


class WallClock:
    """Events take effect as they are read, whatever their dates, and ticks close as time passes."""

    is_wall = True

    def __init__(self, engine: Engine, source: Source, merge: Merge, metrics: Metrics) -> None:
        self._engine, self._source, self._merge, self._metrics = engine, source, merge, metrics
        self._tick = engine.settings.tick
        #: By partition, the end of the input that piled up while nobody served the shard.
        self._backlog: Mapping[int, int] = {} if source.finite else source.ends() or {}
        self._recovering = not source.finite
        self._closing: Iterator[Deliveries] | None = None
        self._closing_since = 0
        self._latest = now()

    def admit(self, messages: Sequence[Message]) -> list[Entry]:
        lanes = self._merge.lanes
        for message in messages:
            event = decode(message)
            dated = NEVER if isinstance(event, InputError | Mark) else min(event.time, message.written)
            lanes[message.partition].add(message, event, dated)
        if self._backlog:
            positions = self._source.positions()
            self._backlog = {number: end for number, end in self._backlog.items() if positions[number] < end}
        # A pile is applied in the order of its times. After that, nothing waits for another partition.
        return self._merge.release(min((lanes[number].reached for number in self._backlog), default=FOREVER))

    def apply(self, batch: Batch) -> Iterator[Deliveries]:
        yield self._engine.apply(batch, self._now())

    def close_ticks(self, budget: float) -> Iterator[Deliveries]:
        self._recovering = self._recovering and bool(self._backlog or len(self._merge))
        if self._closing is None:
            if self._recovering:
                return
            due, past = self._engine.next_tick, self._now() - 1
            if due is None or due > past:
                # No tick has work to do, but loads decay as they pass.
                yield from self._engine.advance(past)
                return
            # Only the latest tick closes, however many were missed.
            self._closing = self._engine.close(past // self._tick * self._tick)
            self._closing_since = now()
        deadline = time.monotonic() + budget
        for deliveries in self._closing:
            yield deliveries
            # The step with the deliveries is the last, and must be finished before a checkpoint.
            if not len(deliveries) and time.monotonic() > deadline and not self._source.exhausted:
                return
        self._closing = None
        self._metrics.tick_closed(now() - self._closing_since)

    @property
    def idle_for(self) -> float:
        if self._closing is not None:
            return 0
        due = None if self._recovering else self._engine.next_tick
        return ((FOREVER if due is None else due) - now()) / SECOND

    def _now(self) -> int:
        """Never earlier than before, though the system's clock is set back or the last owner's ran fast."""
        self._latest = max(self._latest, self._engine.clock, now())
        return self._latest


class EventClock:
    """Time is what the events say, and the deliveries are those of a replay."""

    is_wall = False
    idle_for = float("inf")

    def __init__(
        self,
        engine: Engine,
        source: Source,
        merge: Merge,
        metrics: Metrics,
        shard_metrics: ShardMetrics,
        idle_after: int,
    ) -> None:
        self._engine, self._settings, self._source, self._merge = engine, engine.settings, source, merge
        self._metrics, self._shard_metrics = metrics, shard_metrics
        self._idle = idle_after / SECOND
        self._census = Census(source, self._idle / 4, _MARKED_WAIT * self._idle)
        self._gates = {number: LeapGate(lane, self._misdated) for number, lane in merge.lanes.items()}
        self._advanced = NEVER

    def admit(self, messages: Sequence[Message]) -> list[Entry]:
        for message in messages:
            self._gates[message.partition].add(message, decode(message))
        for partition, offset in {message.partition: message.offset for message in messages}.items():
            self._census.saw(partition, offset)
        self._census.update()
        self._decide_leaps()
        return self._merge.release(FOREVER if self._source.exhausted else self._complete())

    def apply(self, batch: Batch) -> Iterator[Deliveries]:
        return self._timed(self._engine.feed(batch))

    def close_ticks(self, budget: float) -> Iterator[Deliveries]:
        """`apply` closes the ticks before an event. Those after the last need a mark, or an end."""
        cursors = [lane.cursor for lane in self._merge.lanes.values()]
        until = min(cursor.promised if cursor else NEVER for cursor in cursors)
        last = max(cursor.reached if cursor else NEVER for cursor in cursors)
        if last > NEVER and not len(self._merge) and self._ended():
            until = self._settings.tick_of(last) * self._settings.tick
        if until > self._advanced:
            self._advanced = until
            yield from self._timed(self._engine.advance(until))

    def _complete(self) -> int:
        """The time up to which every partition has been heard, or waited for long enough."""
        lanes, census = self._merge.lanes, self._census
        times = []
        for number, lane in lanes.items():
            wait = self._idle * (_MARKED_WAIT if lane.marked else 1)
            times.append(
                max(lane.complete, self._waited(wait)) if census.silent(number, wait) else lane.complete
            )
        return min(times)

    def _waited(self, seconds: float) -> int:
        """The time before the first event that was written less than `seconds` ago."""
        until = FOREVER
        for number, lane in self._merge.lanes.items():
            end = self._census.end_before(number, seconds) or 0
            if lane.entries and lane.entries[-1].message.offset >= end:
                first = bisect_left(lane.entries, end, key=lambda entry: entry.message.offset)
                until = min(until, lane.entries[first].at - 1)
        return until

    def _decide_leaps(self) -> None:
        """An event that has waited long enough for witnesses is judged by those it has."""
        for number, gate in self._gates.items():
            while gate.waiting and self._source.exhausted:
                gate.decide()
            end = self._census.end_before(number, self._idle) if gate.waiting else None
            if end is not None and self._census.has_read(number, end):
                elsewhere = max(lane.reached for lane in self._merge.lanes.values())
                for _ in range(len(gate.waiting)):
                    if gate.waiting and gate.waiting[0][0].offset < end:
                        gate.decide(elsewhere)

    def _ended(self) -> bool:
        if self._source.finite:
            return self._source.exhausted
        lanes = self._merge.lanes
        if all(lane.cursor and lane.cursor.marks == "ended" for lane in lanes.values()):
            return True
        wait = _END_WAIT * self._idle
        return all(not lane.marked and self._census.silent(number, wait) for number, lane in lanes.items())

    def _timed(self, steps: Iterator[Deliveries]) -> Iterator[Deliveries]:
        ticks, since = self._engine.counts.ticks, now()
        yield from steps
        closed, took = self._engine.counts.ticks - ticks, now() - since
        for _ in range(closed):
            self._metrics.tick_closed(took // closed)

    def _misdated(self, message: Message) -> None:
        self._shard_metrics.dated_ahead()
        log.warning(
            "The event at offset %d of input partition %d is over %d hours ahead of those around it. "
            "It is applied at their time.",
            *(message.offset, message.partition, LEAP // HOUR),
        )
