"""Events take effect as they are read, whatever their dates, and ticks close as time passes."""

import time
from collections.abc import Iterator, Mapping, Sequence

from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.errors import InputError
from scheduler.core.events import Batch
from scheduler.core.units import NEVER, SECOND
from scheduler.formats.messages.fields import Mark
from scheduler.service.clocks.base import now
from scheduler.service.clocks.merge import FOREVER, Decoded, Entry, Merge
from scheduler.service.monitoring.metrics import Metrics
from scheduler.transport.link import Message, Source


class WallClock:
    is_wall = True

    def __init__(self, engine: Engine, source: Source, merge: Merge, metrics: Metrics) -> None:
        self._engine, self._source, self._merge, self._metrics = engine, source, merge, metrics
        self._tick = engine.settings.tick
        #: By partition, the end of the input that piled up while nobody served the shard.
        self._catch_up_to: Mapping[int, int] = {} if source.finite else source.ends() or {}
        self._recovering = not source.finite
        self._closing: Iterator[Deliveries] | None = None
        self._closing_since = 0
        self._latest = now()

    def admit(self, messages: Sequence[Message], events: Sequence[Decoded]) -> list[Entry]:
        lanes = self._merge.lanes
        for message, event in zip(messages, events, strict=True):
            dated = NEVER if isinstance(event, InputError | Mark) else min(event.time, message.written)
            lanes[message.partition].add(message, event, dated)
        if self._catch_up_to:
            positions = self._source.positions()
            self._catch_up_to = {
                number: end for number, end in self._catch_up_to.items() if positions[number] < end
            }
        # Input that piled up is applied in time order. After that, no partition waits for another.
        return self._merge.release(
            min((lanes[number].reached for number in self._catch_up_to), default=FOREVER)
        )

    def apply(self, batch: Batch) -> Iterator[Deliveries]:
        yield self._engine.apply(batch, self._now())

    def close_ticks(self, budget: float) -> Iterator[Deliveries]:
        self._recovering = self._recovering and bool(self._catch_up_to or len(self._merge))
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
