"""The interface that each Kafka client adapter implements. Any call may block, and waits are in seconds.

No client's own exception gets through. A transient failure is raised as `ClusterError`, and one that an
operator has to fix, such as a missing ACL, as `InputError`.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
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


class Admin(Protocol):
    """Each call is retried for up to `REQUEST_TIMEOUT` seconds, so it survives the loss of a broker."""

    def brokers(self) -> list[int]: ...
    def broker_configs(self, broker: int) -> Mapping[str, str]:
        """Empty if we are not authorised to describe them."""

    def topic(self, name: str) -> Topic | None: ...
    def create_topic(self, topic: Topic) -> Refusal | None:
        """Returns None once the topic exists. 0 partitions asks for the cluster's default."""

    def delete_topic(self, name: str) -> None:
        """Returns once the topic is gone. A topic that does not exist is no error."""

    def members(self, group: str) -> int:
        """How many processes are in this consumer group. A dead one counts until its session times out."""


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


class Member(Protocol):
    """Takes part in a consumer group that hands out one topic's partitions, and reads none of them."""

    def poll(self, wait: float) -> frozenset[int] | None:
        """Our partitions, or None while we are not in the group."""

    def confirms(self, partition: int) -> bool:
        """Whether the coordinator says that we are still a member. A paused process may not have noticed."""

    def report_offsets(self, topic: str, offsets: Mapping[int, int]) -> None:
        """Commit offsets to the group, for Kafka's tools to show. It does not wait, and ignores a failure."""

    def close(self) -> None:
        """Leave, so that the others take our partitions at once."""


class Probe(Protocol):
    """Single requests, on connections of their own, so that none queues behind a fetch. For one thread.

    Nothing is tried twice, and no answer is waited for longer than a second or two. A partition that
    cannot answer just now is left out of the result. A coordinator that cannot raises `ClusterError`.
    """

    #: False for brokers before Kafka 3.0. The methods on transactions must not be called then.
    describes_transactions: bool

    def metadata(self, topics: Iterable[str]) -> dict[str, TopicMetadata]:
        """The metadata of those topics that exist. Raises `UnreachableError` if no broker answers."""

    def offsets(
        self, partitions: Iterable[TopicPartition], which: Literal["start", "stable", "end"]
    ) -> dict[TopicPartition, int]:
        """ "stable" is the last stable offset: where the oldest open transaction starts, or else the end."""

    def offsets_at(self, partitions: Iterable[TopicPartition], time: int) -> dict[TopicPartition, int]:
        """The first offset whose timestamp is `time` microseconds or later, or -1 if there is none."""

    def epoch_ends(self, epochs: Mapping[TopicPartition, int]) -> dict[TopicPartition, int]:
        """The offset after the last record of this leader epoch or an earlier one. -1 if it is unknown."""

    def open_producers(self, partitions: Iterable[TopicPartition]) -> dict[TopicPartition, set[int]]:
        """The producers with an open transaction there. Only for topics that we may read."""

    def has_coordinator(self, group: str) -> bool: ...
    def transaction(self, transactional_id: str) -> Transaction | None:
        """None if the id has never been used, or has expired."""

    def abort(self, transactional_id: str, seen: Transaction) -> None:
        """If a transaction is still open, abort it and fence its producer. If not, change nothing."""

    def initialise(self, transactional_id: str, timeout_ms: int) -> Transaction | Literal["busy", "too long"]:
        """Start the id's next epoch. If "busy", an open transaction is aborted, and nothing else is done."""

    def mark(
        self, transactional_id: str, epoch: Transaction, partitions: Iterable[TopicPartition], commit: bool
    ) -> None:
        """Add the partitions to a transaction and end it, so that each is sent a marker."""

    def close(self) -> None: ...


class Client(Protocol):
    """Each method opens new connections, and raises `UnreachableError` if it cannot.

    No record passes through `admin`, `probe` or `member`, so every client may take them from kafka-python.
    """

    #: The client's name in `--kafka-client`.
    name: str

    def admin(self) -> AbstractContextManager[Admin]: ...
    def consumer(self, topic: str, *, committed: bool = True, trusted: bool = True) -> Consumer:
        """Unless the topic is `trusted`, memory stays bounded whatever its records expand to.

        A key or a value over `MAX_MESSAGE_BYTES` is then cut short, and headers over it are dropped.
        """

    def producer(self, transactional_id: str | None = None, batch_bytes: int | None = None) -> Producer:
        """Records are sent in batches of at most `batch_bytes`, unless one alone is larger."""

    def probe(self) -> Probe: ...
    def member(self, group: str, topic: str, session_timeout: float) -> Member: ...
