"""What a clock is: it decides which messages may be applied, and when ticks close."""

import time
from collections.abc import Iterator, Sequence
from typing import Protocol

from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Step
from scheduler.service.clocks.merge import Decoded, Entry
from scheduler.transport.link import Message


def now() -> int:
    return time.time_ns() // 1000


class Clock(Protocol):
    is_wall: bool

    @property
    def heard(self) -> int:
        """As in `ShardCheckpoint`."""

    def admit(self, messages: Sequence[Message], events: Sequence[Decoded]) -> list[Entry]:
        """Take these in, and return whatever can be applied now, in order."""

    def apply(self, step: Step, entries: Sequence[Entry]) -> Iterator[Deliveries]:
        """`entries` carried the step's events."""

    def close_ticks(self, budget: float) -> Iterator[Deliveries]:
        """Work on the ticks that are due, if possible for `budget` seconds at most.

        The engine may be checkpointed once this is exhausted.
        """

    @property
    def idle_for(self) -> float:
        """The seconds until there is work to do even if no message comes."""
