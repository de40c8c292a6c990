"""What a clock is: it decides which messages may be applied, and when ticks close."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Step
from scheduler.service.clocks.entries import Entries


def now() -> int:
    return time.time_ns() // 1000


class Clock(Protocol):
    is_wall: bool

    @property
    def recovering(self) -> bool:
        """Whether input that piled up while nobody served the shard is still being applied, with no tick."""

    @property
    def heard(self) -> int:
        """As in `ShardCheckpoint`."""

    def admit(self, runs: Sequence[Entries], most: int) -> Entries:
        """Take these in, each of one partition. Returns what can be applied now, as `Merge.release` does."""

    def apply(self, step: Step, written: Longs) -> Iterator[Deliveries]:
        """`written` is that of the messages that carried the step's events."""

    def close_ticks(self, budget: float, wants_more: Callable[[], bool]) -> Iterator[Deliveries]:
        """Work on fan-outs and on the ticks that are due, for about `budget` seconds, or more if one is late.

        A clock that can pause a tick does so unless the caller `wants_more`. The engine may be
        checkpointed once this is exhausted.
        """

    @property
    def idle_for(self) -> float:
        """The seconds until there is work to do even if no message comes."""
