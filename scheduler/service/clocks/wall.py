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
from scheduler.core.events import Step
from scheduler.core.units import FOREVER, NEVER, SECOND
from scheduler.service.clocks.arrivals import Arrivals
from scheduler.service.clocks.base import Clock, ClockInputs, now
from scheduler.service.clocks.entries import Entries

#: A tick's slices grow as it goes on, by so many times until the next is due. Or heavy input would starve it.
_URGENCY = 6


class WallClock(Clock):
    def __init__(self, inputs: ClockInputs) -> None:
        super().__init__(inputs)
        engine, source = inputs.engine, inputs.source
        self._tick = engine.settings.tick
        self._arrivals = Arrivals(
            source, self.merge, inputs.claims_of, engine.view.is_active, inputs.watermark
        )
        #: By partition, the end of the input that piled up while nobody served the shard.
        self._catch_up_to: Mapping[int, int] = {} if source.finite else source.ends() or {}
        self._is_catching_up = not source.finite
        self._closing: Iterator[Deliveries] | None = None
        self._closing_since = 0
        self._latest = now()

    @property
    def is_catching_up(self) -> bool:
        self._is_catching_up = self._is_catching_up and bool(self._catch_up_to or len(self.merge))
        return self._is_catching_up

    @property
    def watermark(self) -> int:
        return self._arrivals.watermark

    def order(self, runs: Sequence[Entries], most: int) -> Entries:
        lanes = self.merge.lanes
        for run in runs:
            dates = np.where(run.is_event, np.minimum(run.events.times, run.written), NEVER)
            self._arrivals.saw(lanes[run.messages[0].partition].add(run, dates, ties=False))
        if self._catch_up_to:
            positions = self.source.positions()
            self._catch_up_to = {
                number: end for number, end in self._catch_up_to.items() if positions[number] < end
            }
        # Input that piled up is applied in time order. After that, no partition waits for another.
        caught_up = min((lanes[number].reached for number in self._catch_up_to), default=FOREVER)
        return self.merge.release(min(caught_up, self._arrivals.update()), most)

    def apply(self, step: Step, written: Longs) -> Iterator[Deliveries]:
        at = self._now()
        yield self._engine.apply(step, at, None if self.source.finite else self._arrivals.of(written, at))

    def before_writing(self, deliveries: Deliveries) -> Deliveries:
        wanted = self._engine.recheck(deliveries, now())
        self.metrics.process.recalled.inc(len(deliveries) - len(wanted))
        return wanted

    def present(self) -> int:
        return now()

    def close_ticks(self, budget: float, needs_more: Callable[[], bool]) -> Iterator[Deliveries]:
        age = (now() - self._closing_since) / self._tick if self._closing else 0
        deadline = time.monotonic() + budget * (1 + _URGENCY * min(age, 1))
        for deliveries in chain(self._engine.drain_fan_outs(), self._tick_steps()):
            yield deliveries
            if (time.monotonic() > deadline or not needs_more()) and not self.source.exhausted:
                return

    def _tick_steps(self) -> Iterator[Deliveries]:
        """It may be left at any step, and the next call goes on from there."""
        if self._closing is None:
            if self.is_catching_up:
                return
            due, past = self._engine.next_tick, self._now() - 1
            if due is None or due > past:
                # No tick has work to do, but loads decay as they pass.
                self._engine.skip_ticks(past)
                return
            # Only the latest tick closes, however many were missed.
            self._closing = self._engine.close_tick(
                past // self._tick * self._tick, FOREVER if self.source.finite else self.watermark
            )
            self._closing_since = now()
        while (deliveries := next(self._closing, None)) is not None:
            yield deliveries
        self._closing = None
        self.metrics.process.tick_closed(now() - self._closing_since)

    @property
    def idle_for(self) -> float:
        if self._closing is not None or len(self.merge) or self._engine.deferred:
            return 0
        due = None if self.is_catching_up else self._engine.next_tick
        return ((FOREVER if due is None else due) - now()) / SECOND

    def _now(self) -> int:
        """Never earlier than before, though the system's clock is set back or the last owner's ran fast."""
        self._latest = max(self._latest, self._engine.clock, now())
        return self._latest
