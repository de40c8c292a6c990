"""What a clock is: it decides in which order messages are applied, and when ticks close."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.events import Step
from scheduler.core.units import NEVER
from scheduler.formats.state.checkpoints import Cursor
from scheduler.service.clocks.entries import Entries
from scheduler.service.clocks.merge import Merge
from scheduler.service.monitoring.metrics import ShardMetrics
from scheduler.transport.link import Source


def now() -> int:
    """The system's time, in microseconds since the Unix epoch."""
    return time.time_ns() // 1000


class ClockInputs(NamedTuple):
    engine: Engine
    source: Source
    metrics: ShardMetrics
    #: From the last checkpoint: how far each partition was applied, and the time by which all input was.
    cursors: Mapping[int, Cursor]
    watermark: int
    #: Gives the claims that a link would share if it were applied now.
    claims_of: Callable[[str], Sequence[str]]
    #: The value of `--idle-after`.
    idle_after: int


class Clock(ABC):
    def __init__(self, inputs: ClockInputs) -> None:
        self._engine, self.source, self.metrics = inputs.engine, inputs.source, inputs.metrics
        self.merge = Merge(inputs.source.partitions, inputs.cursors)

    @abstractmethod
    def order(self, runs: Sequence[Entries], most: int) -> Entries:
        """Buffer these runs, each of one partition. Returns what may be applied now: about `most` of each."""

    @abstractmethod
    def apply(self, step: Step, written: Longs) -> Iterator[Deliveries]:
        """Apply events to the engine. `written` has the timestamps of the records that carried them."""

    @abstractmethod
    def close_ticks(self, budget: float, needs_more: Callable[[], bool]) -> Iterator[Deliveries]:
        """Work on fan-outs and on the ticks that are due, for about `budget` seconds, or more if one is late.

        A clock that can pause a tick does so unless the caller `needs_more`. The engine may be checkpointed
        once this is exhausted.
        """

    def close_ticks_until(self, until: int) -> Iterator[Deliveries]:
        """Make up for the ticks that another shard has closed by `until`, if this clock skips none."""
        return iter(())

    def before_writing(self, deliveries: Deliveries) -> Deliveries:
        """The deliveries as they may be written now, which can be long after they were decided."""
        return deliveries

    def present(self) -> int | None:
        """The time at which an event takes effect if it is applied now. None if that is its own time."""
        return None

    def latency_start(self) -> int | None:
        """The time from which the latency of input that is read now counts. None for each event's own."""
        return None

    @property
    def is_catching_up(self) -> bool:
        """True while the input that piled up before the start is being applied, and no tick closes."""
        return False

    @property
    def watermark(self) -> int:
        """All input that was written by this time has been applied. `NEVER` if it is not tracked."""
        return NEVER

    @property
    def idle_for(self) -> float:
        """The seconds until there is work to do even if no message comes."""
        return float("inf")
