"""The interfaces through which a shard reads and commits. Kafka and pipes each implement them."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

from scheduler.core.deliveries import Deliveries
from scheduler.formats.messages.claims import ClaimStatus
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.transport.messages import Message, Messages

#: The number of messages that a poll is asked for by default.
POLL_SIZE = 1_000
#: A poll, or a buffer of messages, takes no more once it holds this many bytes.
POLL_BYTES = 16 * 1024 * 1024


class DeadLetter(NamedTuple):
    message: Message
    cause: str


class Source(Protocol):
    """A shard's input, in numbered partitions. Any call may raise `ClusterError`."""

    @property
    def partitions(self) -> Sequence[int]: ...

    @property
    def finite(self) -> bool:
        """True if the input has an end, as a pipe does."""

    @property
    def exhausted(self) -> bool:
        """True once the input has ended, and every message has been returned."""

    def poll(self, wait: float, size: int = POLL_SIZE) -> list[Messages]:
        """A batch for each partition with new messages. `size` is a hint for how many to return in all.

        Blocks for at most `wait` seconds, and only while there is nothing to return.
        """

    def set_paused(self, partitions: Collection[int]) -> None:
        """Pause these partitions, and resume all others."""

    def positions(self) -> Mapping[int, int]:
        """By partition, the next offset to be read."""

    def end_offsets(self) -> Mapping[int, int] | None:
        """Fetch each partition's end offset for a committed reader. None unless all partitions answer."""

    def lag(self) -> int:
        """About how many messages have not been returned yet. Does not block."""


class Commit(NamedTuple):
    """What is written together or not at all. A pipe stores no state, and so has no checkpoint."""

    deliveries: Sequence[Deliveries]
    dead_letters: Sequence[DeadLetter]
    checkpoint: ShardCheckpoint | None
    #: For the claims topic. None deletes the claim's record.
    claims: Sequence[tuple[str, ClaimStatus | None]] = ()


class Writer(Protocol):
    def commit(self, commit: Commit) -> None:
        """Blocks until all is written. If it raises, the outcome is unknown and the writer is unusable.

        Calls may come from any thread, one after another.
        """


class StateLog(Protocol):
    """Where a writer keeps checkpoints. During a commit, its properties may still be those from before it."""

    @property
    def wants_snapshot(self) -> bool:
        """Whether the next checkpoint should begin a snapshot."""

    @property
    def has_snapshot_work(self) -> bool:
        """True if a snapshot, its tombstones or their compaction need a commit, even with no new input."""
