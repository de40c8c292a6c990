"""All that we ask of a Kafka client. Any call may block, and waits are in seconds.

No client's own exception gets through. What may pass by itself is raised as `ClusterError`, and what an
operator has to mend, such as a missing right, as `InputError`.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from scheduler.transport.link import Message

#: Seconds that a request may take before it counts as failed.
PATIENCE = 15


class ClusterError(ConnectionError):
    """The cluster did not do what was asked. The text is complete, and fit to show without a traceback."""


class OutOfRangeError(ClusterError):
    """Its argument is, by partition, an offset that was to be read and that the partition does not have."""


class Topic(NamedTuple):
    name: str
    partitions: int
    replication_factor: int
    #: Empty if we may not read them.
    configs: Mapping[str, str]


class Admin(Protocol):
    def brokers(self) -> list[int]: ...
    def broker_configs(self, broker: int) -> Mapping[str, str]:
        """Empty if we may not read them."""

    def topic(self, name: str) -> Topic | None: ...
    def create_topic(self, topic: Topic) -> str | None:
        """Returns why it was refused, or None once it exists. 0 partitions leaves them to the cluster."""

    def delete_topic(self, name: str) -> None:
        """Returns once it is gone, also if it never was there."""

    def members(self, group: str) -> int:
        """How many processes are in this consumer group. A dead one counts until its session times out."""


class Consumer(Protocol):
    """Reads one topic, and never moves its position by itself."""

    def partitions(self) -> list[int]: ...
    def starts(self, partitions: Iterable[int]) -> dict[int, int]: ...
    def ends(self, partitions: Iterable[int], wait: float = PATIENCE) -> dict[int, int]: ...
    def assign(self, offsets: Mapping[int, int]) -> None:
        """Read these partitions as well, or again, from these offsets."""

    def hold(self, partitions: Collection[int]) -> None: ...
    def poll(self, wait: float) -> list[Message]: ...
    def position(self, partition: int, wait: float = 0) -> int:
        """0 while it is being checked with a new leader."""

    def lag(self, partition: int) -> int: ...
    def close(self) -> None: ...


class Producer(Protocol):
    """After any error, close it: a client cannot be trusted to abort and go on."""

    def fence(self, topics: Iterable[str]) -> None:
        """End the open transaction of whoever had this transactional id, and keep them from another."""

    def begin(self) -> None: ...
    def send(
        self, topic: str, value: bytes | None, key: bytes | None, partition: int | None = None
    ) -> None: ...
    def confirm(self, wait: float | None = PATIENCE) -> list[int]:
        """The offset of each record sent since the last call. Raises unless the broker took them all."""

    def commit(self) -> None: ...
    def close(self) -> None: ...


class Member(Protocol):
    """Takes part in a consumer group that hands out one topic's partitions, and reads none of them."""

    def poll(self, wait: float) -> frozenset[int] | None:
        """Our partitions, or None while we are not in the group."""

    def confirms(self, partition: int) -> bool:
        """Whether the coordinator says that we are still a member. A paused process may not have noticed."""

    def reaches_cluster(self) -> bool: ...
    def close(self) -> None:
        """Leave, so that the others take our partitions at once."""


class Client(Protocol):
    def admin(self) -> AbstractContextManager[Admin]: ...
    def consumer(self, topic: str, *, committed: bool = True) -> Consumer: ...
    def producer(self, transactional_id: str | None = None) -> Producer: ...
    def member(self, group: str, topic: str, session_timeout: float) -> Member: ...
