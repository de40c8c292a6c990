"""The two ends of a shard's loop. Kafka and pipes each provide both."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple, Protocol

import msgspec

from scheduler.core.deliveries import Deliveries
from scheduler.formats.state.checkpoints import ShardCheckpoint

#: The most messages that one poll returns.
POLL_SIZE = 1_000


class Message(msgspec.Struct, frozen=True, gc=False):
    """One is built for each input record, so the garbage collector is spared them."""

    partition: int
    offset: int
    #: When it was written, in microseconds, by the writer's or the broker's clock.
    written: int
    value: bytes | None
    key: bytes | None = None
    #: As in `Cursor`.
    epoch: int = -1
    topic_id: str = ""
    headers: Sequence[tuple[str, bytes | None]] = ()


def runs_of(messages: Iterable[Message]) -> list[list[Message]]:
    """One for each partition."""
    runs: dict[int, list[Message]] = {}
    for partition, run in groupby(messages, attrgetter("partition")):
        runs.setdefault(partition, []).extend(run)
    return list(runs.values())


class DeadLetter(NamedTuple):
    message: Message
    cause: str


class Source(Protocol):
    """Numbered partitions, each in an order of its own. Any call may raise `ClusterError`."""

    @property
    def partitions(self) -> Sequence[int]: ...

    @property
    def finite(self) -> bool:
        """Whether the input will say when it is over."""

    @property
    def exhausted(self) -> bool:
        """It is over, and every message has been returned."""

    def poll(self, wait: float) -> list[Message]:
        """Blocks for at most `wait` seconds, and only while there is nothing to return."""

    def hold(self, partitions: Collection[int]) -> None:
        """Until the next call, spend no effort on these partitions."""

    def positions(self) -> Mapping[int, int]:
        """By partition, the offset that reading has got to."""

    def ends(self) -> Mapping[int, int] | None:
        """By partition, the offset after the last message, found out just now. None unless all answer."""

    def lag(self) -> int:
        """About how many messages have not been returned yet. Does not block."""


class Writer(Protocol):
    def commit(
        self,
        deliveries: Sequence[Deliveries],
        dead_letters: Sequence[DeadLetter],
        checkpoint: ShardCheckpoint | None,
    ) -> None:
        """Blocks until everything is out. If it raises, the outcome is unknown and the writer is spent.

        Calls may come from any thread, one after another.
        """


class StateLog(Protocol):
    """Where a writer keeps checkpoints. Ask it only between commits."""

    @property
    def wants_snapshot(self) -> bool:
        """Whether the next checkpoint should begin one."""

    @property
    def has_chores(self) -> bool:
        """Whether to commit even though nothing has happened."""
