"""Events take effect as they are read, whatever their dates, and ticks close as time passes.

What must not depend on when a daemon happens to read its input goes by the times at which Kafka's records
were written: how long a claim is remembered, and which of its shares is the first.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.events import Step
from scheduler.core.units import FOREVER, NEVER, SECOND
from scheduler.service.clocks.arrivals import Arrivals
from scheduler.service.clocks.base import now
from scheduler.service.clocks.entries import Entries
from scheduler.service.clocks.merge import Merge
from scheduler.service.monitoring.metrics import Metrics
from scheduler.transport.link import Source

#: A tick's slices grow as it goes on, by so many times until the next is due. Or heavy input would starve it.
_URGENCY = 6


class WallClock:
    is_wall = True

    def __init__(
        self, engine: Engine, source: Source, merge: Merge, metrics: Metrics, arrivals: Arrivals
    ) -> None:
        self._engine, self._source, self._merge, self._metrics = engine, source, merge, metrics
        self._tick = engine.settings.tick
        self._arrivals = arrivals
        #: By partition, the end of the input that piled up while nobody served the shard.
        self._catch_up_to: Mapping[int, int] = {} if source.finite else source.ends() or {}
        self._recovering = not source.finite
        self._closing: Iterator[Deliveries] | None = None
        self._closing_since = 0
        self._latest = now()

    @property
    def recovering(self) -> bool:
        self._recovering = self._recovering and bool(self._catch_up_to or len(self._merge))
        return self._recovering

    @property
    def heard(self) -> int:
        return self._arrivals.heard

    def admit(self, runs: Sequence[Entries], most: int) -> Entries:
        lanes = self._merge.lanes
        for run in runs:
            dates = np.where(run.is_event, np.minimum(run.events.times, run.written), NEVER)
            self._arrivals.saw(lanes[run.messages[0].partition].add(run, dates, ties=False))
        if self._catch_up_to:
            positions = self._source.positions()
            self._catch_up_to = {
                number: end for number, end in self._catch_up_to.items() if positions[number] < end
            }
        # Input that piled up is applied in time order. After that, no partition waits for another.
        caught_up = min((lanes[number].reached for number in self._catch_up_to), default=FOREVER)
        return self._merge.release(min(caught_up, self._arrivals.update()), most)

    def apply(self, step: Step, written: Longs) -> Iterator[Deliveries]:
        at = self._now()
        yield self._engine.apply(step, at, None if self._source.finite else self._arrivals.of(written, at))

    def close_ticks(self, budget: float, wants_more: Callable[[], bool]) -> Iterator[Deliveries]:
        age = (now() - self._closing_since) / self._tick if self._closing else 0
        deadline = time.monotonic() + budget * (1 + _URGENCY * min(age, 1))
        for deliveries in chain(self._engine.fan_out(), self._tick_steps()):
            yield deliveries
            if (time.monotonic() > deadline or not wants_more()) and not self._source.exhausted:
                return

    def _tick_steps(self) -> Iterator[Deliveries]:
        """It may be left at any step, and the next call goes on from there."""
        if self._closing is None:
            if self.recovering:
                return
            due, past = self._engine.next_tick, self._now() - 1
            if due is None or due > past:
                # No tick has work to do, but loads decay as they pass.
                yield from self._engine.advance(past)
                return
            # Only the latest tick closes, however many were missed.
            self._closing = self._engine.close(
                past // self._tick * self._tick, FOREVER if self._source.finite else self.heard
            )
            self._closing_since = now()
        while (deliveries := next(self._closing, None)) is not None:
            yield deliveries
        self._closing = None
        self._metrics.tick_closed(now() - self._closing_since)

    @property
    def idle_for(self) -> float:
        if self._closing is not None or len(self._merge) or self._engine.fanning_out:
            return 0
        due = None if self.recovering else self._engine.next_tick
        return ((FOREVER if due is None else due) - now()) / SECOND

    def _now(self) -> int:
        """Never earlier than before, though the system's clock is set back or the last owner's ran fast."""
        self._latest = max(self._latest, self._engine.clock, now())
        return self._latest
