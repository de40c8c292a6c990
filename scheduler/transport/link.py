"""The two ends of a shard's loop. Kafka and pipes each provide both."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

from scheduler.core.deliveries import Deliveries
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.transport.messages import Message, Messages

#: The number of messages that a poll is asked for by default.
POLL_SIZE = 1_000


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

    def poll(self, wait: float, size: int = POLL_SIZE) -> list[Messages]:
        """A run for each partition that has news. `size` is how many messages the caller would like.

        Blocks for at most `wait` seconds, and only while there is nothing to return.
        """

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
    """Where a writer keeps checkpoints. During a commit, its answers may be those from before."""

    @property
    def wants_snapshot(self) -> bool:
        """Whether the next checkpoint should begin one."""

    @property
    def has_snapshot_work(self) -> bool:
        """Whether to commit even though nothing has happened."""
