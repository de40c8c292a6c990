"""A clock decides in which order messages are applied, and when ticks (scheduling intervals) close."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.events import Step
from scheduler.core.units import NEVER
from scheduler.service.clocks.backlog import Backlog
from scheduler.service.clocks.entries import Entries
from scheduler.service.clocks.merge import Merge
from scheduler.service.monitoring.metrics import ShardMetrics
from scheduler.transport.interfaces import Source


def now() -> int:
    """The system's time, in microseconds since the Unix epoch."""
    return time.time_ns() // 1000


@dataclass(eq=False)
class Clock(ABC):
    engine: Engine
    source: Source
    merge: Merge
    metrics: ShardMetrics
    #: The timestamp up to which the last checkpoint had applied every record.
    stored_watermark: int
    #: Given a link, returns the claims that a user spreads by sharing that link now.
    claims_of: Callable[[str], Sequence[str]]
    #: `--idle-after`: the microseconds for which the event clock waits for a silent partition.
    idle_after: int
    #: What a scan found in the input that was waiting at the start. None without a scan, and once applied.
    backlog: Backlog | None = None

    @abstractmethod
    def __post_init__(self) -> None:
        """Set up what this kind of clock needs beside the fields."""

    @abstractmethod
    def order(self, batches: Sequence[Entries], most: int) -> Entries:
        """Buffer the batches. Returns the messages to apply now, in order: up to about `most` a partition."""

    @abstractmethod
    def apply(self, step: Step, timestamps: Longs) -> Iterator[Deliveries]:
        """Apply events to the engine. `timestamps` are those of the records that carried them."""

    @abstractmethod
    def close_ticks(self, budget: float, needs_more: Callable[[], bool]) -> Iterator[Deliveries]:
        """Work on due ticks, and on deferred prebunks for the followers of large accounts.

        The wall clock pauses after about `budget` seconds (more for an overdue tick), or once `needs_more()`
        is false. The engine may be checkpointed once the returned iterator is exhausted.
        """

    def close_ticks_until(self, until: int) -> Iterator[Deliveries]:
        """After a reshard, close the ticks that another shard had closed. The wall clock skips them."""
        return iter(())

    def before_writing(self, deliveries: Deliveries) -> Deliveries:
        """The deliveries as they may be written now. Returns the same object if nothing has to change."""
        # They may have been queued before a restart, under other options.
        deliveries = self.engine.with_priorities(deliveries)
        return deliveries.without_followees() if self.engine.settings.omit_followee else deliveries

    def begin_commit(self, parts: list[Deliveries]) -> list[Deliveries]:
        """All the deliveries of a commit, as they may be written. Call it just before its checkpoint."""
        return list(map(self.before_writing, parts))

    def end_commit(self, at: int) -> None:  # noqa: B027
        """Note that the oldest commit under way was written by the time `at`."""

    def overtakes_queue(self, step: Step) -> tuple[bool, bool]:
        """Whether all unsent deliveries must pass `before_writing` before this step, and after it."""
        return False, False

    def present(self) -> int | None:
        """The time at which an event applied now takes effect. None if each event's own time is used."""
        return None

    def latency_start(self) -> int | None:
        """When the latency of input read now starts to count. None if it counts from each event's time."""
        return None

    @property
    def watermark(self) -> int:
        """Every record with a timestamp up to this one has been applied. `NEVER` if it is not tracked."""
        return NEVER

    @property
    def idle_for(self) -> float:
        """The seconds until there is work to do even if no message comes."""
        return float("inf")
