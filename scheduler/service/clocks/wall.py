"""The wall clock: events take effect when read, whatever their dates, and ticks close as time passes.

Two things must not depend on when a daemon happens to read its input, and so use the records' timestamps:
how long a claim is remembered, and which of its shares is the first.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Pause, Step
from scheduler.core.units import FOREVER, NEVER, SECOND
from scheduler.service.clocks.arrivals import Arrivals
from scheduler.service.clocks.base import Clock, now
from scheduler.service.clocks.entries import Entries

#: An unfinished tick's time budget grows with its age, to 1 + this many times, so input cannot starve it.
_BUDGET_GROWTH = 6


class WallClock(Clock):
    def __post_init__(self) -> None:
        engine, source, backlog = self.engine, self.source, self.backlog
        self._tick = engine.settings.tick
        self._arrivals = Arrivals(
            source, self.merge, self.claims_of, engine.view.is_active, self.stored_watermark
        )
        #: By partition, the end offset of the backlog that built up while nobody served the shard.
        self._catch_up_to: Mapping[int, int] = {} if source.finite else source.end_offsets() or {}
        self._is_catching_up = not source.finite
        self._open_tick: Iterator[Deliveries] | None = None
        self._tick_started_at = 0
        self._latest = now()
        self.end_commit(now())  # The last owner's last commit, of which only the beginning is stored.
        if backlog:
            self._catch_up_to = self._catch_up_to or backlog.ends
            for event in backlog.to_apply_first():  # A restored engine has no fan-out left to deliver.
                engine.apply(event, self._now(), self._arrivals.arrival(np.array([NEVER]), self._now()))

    @property
    def is_catching_up(self) -> bool:
        """True while the backlog from before the start is being applied, and no tick closes."""
        self._is_catching_up = self._is_catching_up and bool(self._catch_up_to or len(self.merge))
        return self._is_catching_up

    @property
    def watermark(self) -> int:
        return self._arrivals.watermark

    def order(self, batches: Sequence[Entries], most: int) -> Entries:
        buffers = self.merge.buffers
        if not self.is_catching_up:
            self.backlog = None
        for batch in batches:
            dates = np.where(batch.is_event, np.minimum(batch.events.times, batch.timestamps), NEVER)
            self._arrivals.note_read(buffers[batch.messages[0].partition].add(batch, dates, sort_ties=False))
        if self._catch_up_to:
            positions = self.source.positions()
            self._catch_up_to = {p: end for p, end in self._catch_up_to.items() if positions[p] < end}
        # The backlog is applied in time order. After that, no partition waits for another.
        caught_up = min((buffers[number].max_time for number in self._catch_up_to), default=FOREVER)
        return self.merge.release(min(caught_up, self._arrivals.update()), most)

    def apply(self, step: Step, timestamps: Longs) -> Iterator[Deliveries]:
        if self.backlog and not self.backlog.admits(step):
            return
        at = self._now()
        arrival = None if self.source.finite else self._arrivals.arrival(timestamps, at)
        yield self.engine.apply(step, at, arrival)

    def before_writing(self, deliveries: Deliveries) -> Deliveries:
        wanted = self.engine.recheck(deliveries, now(), self.backlog.stops if self.backlog else None)
        self.metrics.process.recalled.inc(len(deliveries) - len(wanted))
        return super().before_writing(wanted)

    def begin_commit(self, parts: list[Deliveries]) -> list[Deliveries]:
        return self.engine.begin_commit(super().begin_commit(parts), now())

    def end_commit(self, at: int) -> None:
        if (rate := self.engine.rate) and rate.unfinished:
            rate.end_commit(at)

    def overtakes_queue(self, step: Step) -> tuple[bool, bool]:
        # Neither may wait for the time of writing, when the erasure or the pause may have ended.
        return self.engine.may_end_an_erasure(step), isinstance(step, Pause)

    def present(self) -> int:
        return now()

    def close_ticks(self, budget: float, needs_more: Callable[[], bool]) -> Iterator[Deliveries]:
        age = (now() - self._tick_started_at) / self._tick if self._open_tick else 0
        deadline = time.monotonic() + budget * (1 + _BUDGET_GROWTH * min(age, 1))
        for deliveries in chain(self.engine.drain_fan_outs(), self._tick_steps()):
            yield deliveries
            if (time.monotonic() > deadline or not needs_more()) and not self.source.exhausted:
                return

    def _tick_steps(self) -> Iterator[Deliveries]:
        """Close the due tick, yielding batches of deliveries. If the caller stops, the next call resumes."""
        if self._open_tick is None:
            if self.is_catching_up:
                return
            due, past = self.engine.next_tick, self._now() - 1
            if due is None or due > past:
                # No tick has work to do, but each user's count of recent prebunks decays with every tick.
                self.engine.skip_ticks(past)
                return
            # Only the latest tick closes, however many were missed.
            watermark = FOREVER if self.source.finite else self.watermark
            self._open_tick = self.engine.close_tick(past // self._tick * self._tick, watermark)
            self._tick_started_at = now()
        while (deliveries := next(self._open_tick, None)) is not None:
            yield deliveries
        self._open_tick = None
        self.metrics.process.tick_time.observe((now() - self._tick_started_at) / SECOND)

    @property
    def idle_for(self) -> float:
        if self._open_tick is not None or len(self.merge) or self.engine.deferred:
            return 0
        due = None if self.is_catching_up else self.engine.next_tick
        return ((FOREVER if due is None else due) - now()) / SECOND

    def _now(self) -> int:
        """The wall time, made monotonic: the system clock may be set back, or lag the shard's last owner."""
        self._latest = max(self._latest, self.engine.clock, now())
        return self._latest
