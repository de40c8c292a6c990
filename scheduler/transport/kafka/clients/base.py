"""What all adapters share, and the `Consumer` and `Producer` that each Kafka client implements.

Any call to an adapter may block, and waits are in seconds. No client's own exception gets through. A
transient failure is raised as `ClusterError`, and one that an operator has to fix, such as a missing ACL, as
`InputError`.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

from scheduler.transport.interfaces import POLL_SIZE
from scheduler.transport.messages import Messages

#: The seconds after which a request to Kafka is given up.
REQUEST_TIMEOUT = 15


class ClusterError(ConnectionError):
    """The cluster did not do what was asked. The text is complete, and fit to show without a traceback."""


class UnreachableError(ClusterError):
    """No broker at all could be reached."""


class TooLargeError(ClusterError):
    """A record is larger than its topic, or the client, allows."""

    def __init__(self, topic: str) -> None:
        super().__init__(f"a record is too large for the topic {topic}")
        self.topic = topic


class OutOfRangeError(ClusterError):
    """A partition does not have the offset that was to be read. `args[0]` maps partition to offset."""


class Topic(NamedTuple):
    name: str
    partitions: int
    replication_factor: int
    #: The topic's configs. Empty if we are not authorised to describe them.
    configs: Mapping[str, str]


class Refusal(NamedTuple):
    """Why a topic was not created."""

    text: str
    #: True if the broker objected to the topic's configs, so that others might be accepted.
    of_settings: bool


class TopicPartition(NamedTuple):
    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic} partition {self.partition}"


class TopicMetadata(NamedTuple):
    #: A topic that is created anew gets another id. Empty if the brokers are too old to say.
    id: str
    partitions: int
    leaderless: list[int]


class Transaction(NamedTuple):
    """What its coordinator knows of a transactional id, and of its latest transaction."""

    #: "empty" if there has been none since the id was last initialised. "ending" while markers are sent.
    state: Literal["empty", "open", "ending", "committed", "aborted"]
    producer: int
    epoch: int
    timeout_ms: int


class Consumer(Protocol):
    """Reads one topic, and never resets an offset. Offset look-ups raise unless all partitions answer."""

    def start_offsets(self, partitions: Iterable[int]) -> dict[int, int]: ...
    def end_offsets(self, partitions: Iterable[int]) -> dict[int, int]: ...
    def assign(self, offsets: Mapping[int, int]) -> None:
        """Seek these partitions to these offsets, adding any that are not assigned yet."""

    def set_paused(self, partitions: Collection[int]) -> None:
        """Pause these partitions, and resume all others."""

    def poll(self, wait: float, topic_id: str = "", size: int = POLL_SIZE) -> list[Messages]:
        """A batch for each partition with new messages. Each message is labelled with `topic_id`."""

    def position(self, partition: int, wait: float = 0) -> int:
        """The next offset to be read, or 0 while the client validates it with a new leader."""

    def lag(self, partition: int) -> int: ...
    def close(self) -> None: ...


class Producer(Protocol):
    """Close the producer after any error: neither client reliably aborts a transaction and continues."""

    def fence(self, topics: Iterable[str]) -> None:
        """Fence the previous producer with this transactional id, and end its open transaction."""

    def begin(self) -> None: ...
    def send(
        self, topic: str, value: bytes | None, key: bytes | None, partition: int | None = None
    ) -> None: ...
    def send_many(
        self, topic: str, values: Sequence[bytes | None], keys: Sequence[bytes], partition: int | None = None
    ) -> None:
        """Without a `partition`, records are partitioned by key, as Java's client does it."""

    def confirm(self, wait: float | None = REQUEST_TIMEOUT) -> dict[TopicPartition, int]:
        """Flush, and return the last offset in each partition written since the last call.

        Raises if any record failed. In a transaction, the error may come from `commit` instead.
        """

    def commit(self) -> None: ...
    def close(self) -> None: ...
