"""The adapter for kafka-python, set up so that its defaults do no harm."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import chain, filterfalse
from operator import attrgetter
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka import TopicPartition as ClientPartition
from kafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor
from kafka.net.sasl.oauth import AbstractTokenProvider
from kafka.serializer import Deserializer

from scheduler.core.errors import InputError
from scheduler.formats.limits import MAX_MESSAGE_BYTES
from scheduler.threads import in_thread
from scheduler.transport.interfaces import POLL_SIZE
from scheduler.transport.kafka.clients.base import (
    REQUEST_TIMEOUT,
    ClusterError,
    Consumer,
    Producer,
    TooLargeError,
    TopicPartition,
    UnreachableError,
)
from scheduler.transport.kafka.clients.kafka_python_admin import Admin
from scheduler.transport.kafka.clients.kafka_python_errors import connection_errors_captured, translated
from scheduler.transport.kafka.clients.kafka_python_internals import (
    drop_unsent,
    stay_fenced,
    tolerate_empty_markers,
    tolerate_garbled_headers,
)
from scheduler.transport.kafka.clients.kafka_python_member import Member
from scheduler.transport.kafka.clients.kafka_python_network import Network, RequestClient
from scheduler.transport.kafka.clients.kafka_python_probe import Probe
from scheduler.transport.kafka.clients.murmur import partitions_of
from scheduler.transport.kafka.clients.oauth import Tokens
from scheduler.transport.messages import Message, Messages, RecordAccessors, batches_of, cut, header_bytes

COMMON: dict[str, Any] = {
    "client_id": "prebunk-scheduler",
    "metrics_enabled": False,
    "allow_auto_create_topics": False,
    "bootstrap_timeout_ms": 10_000,
    "reconnect_backoff_max_ms": 1_000,
    "metadata_max_age_ms": 30_000,
    "kafka_client": Network,
}
_CONSUMER = {
    "enable_auto_commit": False,
    "isolation_level": "read_committed",
    "auto_offset_reset": "none",
    # Any other request to a broker queues behind a fetch that is waiting for records.
    "fetch_max_wait_ms": 100,
}
_PRODUCER: dict[str, Any] = {
    "compression_type": "lz4",
    "batch_size": 128 * 1024,
    # We flush when we are done. Sending sooner would only make the two threads fight for the GIL.
    "linger_ms": 100,
    # The broker often refuses a transaction that closely follows another, and the client then sleeps this.
    "retry_backoff_ms": 5,
}
#: The client limits a poll only by count. This many records of the largest size take 125 MiB.
_RECORDS_AT_ONCE = POLL_SIZE // 2


def knows(setting: str) -> bool:
    """True if kafka-python has a setting of this name."""
    return setting in KafkaConsumer.DEFAULT_CONFIG or setting in KafkaProducer.DEFAULT_CONFIG


class KafkaPython:
    """Each method opens new connections, and raises `UnreachableError` if it cannot.

    No record passes through `admin`, `probe` or `member`, so the adapter for librdkafka inherits them.
    """

    #: The client's name in `--kafka-client`.
    name = "kafka-python"

    def __init__(self, servers: list[str], settings: Mapping[str, Any], tokens: Tokens | None) -> None:
        for name in filterfalse(knows, settings):
            raise InputError(f"kafka-python has no setting called {name!r}")
        self._servers, self._settings, self._tokens = servers, settings, tokens

    def admin(self) -> closing[Admin]:
        return closing(Admin(partial(self.connect, KafkaAdminClient)))

    def probe(self) -> Probe:
        return Probe(self.connect(RequestClient))

    def consumer(self, topic: str, *, committed: bool = True, trusted: bool = True) -> Consumer:
        """Unless the topic is `trusted`, memory stays bounded whatever its records expand to.

        A key or a value over `MAX_MESSAGE_BYTES` is then cut short, and headers over it are dropped.
        """
        level = "read_committed" if committed else "read_uncommitted"
        cutting = {} if trusted else {"key_deserializer": _Cutter(), "value_deserializer": _Cutter()}
        return _Consumer(self.connect(KafkaConsumer, isolation_level=level, **cutting), topic)

    def producer(self, transactional_id: str | None = None, batch_bytes: int | None = None) -> Producer:
        """Records are sent in batches of at most `batch_bytes`, unless one alone is larger."""
        limits = {"max_block_ms": REQUEST_TIMEOUT * 1000} if transactional_id else {}
        if batch_bytes:
            limits["batch_size"] = min(batch_bytes, {**_PRODUCER, **self._settings}["batch_size"])
        client = self.connect(KafkaProducer, transactional_id=transactional_id, **limits)
        if transactional_id:
            stay_fenced(client)
        return _Producer(client)

    def member(self, group: str, topic: str, session_timeout: float) -> Member:
        consumer = self.connect(
            KafkaConsumer,
            group_id=group,
            session_timeout_ms=int(1000 * session_timeout),
            heartbeat_interval_ms=min(500, int(250 * session_timeout)),
            partition_assignment_strategy=[StickyPartitionAssignor],
            auto_offset_reset="latest",
        )
        return Member(consumer, group, topic)

    def connect(self, kind: Any, **overrides: Any) -> Any:
        """Create and connect a kafka-python client of the class `kind`."""
        # At DEBUG the client prints its settings and whole requests, and both hold the password.
        if (logger := logging.getLogger("kafka")).isEnabledFor(logging.DEBUG):
            logger.setLevel(logging.INFO)
        defaults = {KafkaConsumer: _CONSUMER, KafkaProducer: _PRODUCER}.get(kind, {})
        chosen = {**COMMON, **defaults, **self._settings, **overrides}
        if self._tokens:
            self._tokens.current()  # Fail here: the client would hide why it got no token.
            chosen["sasl_oauth_token_provider"] = _TokenProvider(self._tokens)
        known = {name: value for name, value in chosen.items() if name in kind.DEFAULT_CONFIG}
        with connection_errors_captured() as causes:
            try:
                client = kind(bootstrap_servers=self._servers, **known)
            except errors.KafkaError as error:
                raise self._unreachable(self._cause(causes or [str(error)])) from None
        if kind is KafkaConsumer:
            tolerate_empty_markers(client)
            tolerate_garbled_headers()
        return client

    def _unreachable(self, cause: str) -> UnreachableError:
        return UnreachableError(
            f"cannot reach Kafka at {','.join(self._servers)}: {cause}. "
            "Check that it is running, and the address, TLS and SASL options."
        )

    def _cause(self, causes: list[str]) -> str:
        """A broker hangs up as it refuses a login, and the client may see only that, on some tries or all."""
        if refusals := [text for text in causes if "Authentication" in text]:
            return refusals[0]
        if self._settings.get("sasl_mechanism") and any("socket disconnected" in text for text in causes):
            return "the broker hung up, as it does when SASL Authentication fails"
        return causes[0]


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens

    def token(self) -> str:
        try:
            return self._tokens.current().value
        except ClusterError as error:
            raise errors.KafkaConnectionError(str(error)) from None

    def extensions(self) -> Mapping[str, str]:
        return self._tokens.extensions


class _Cutter(Deserializer):  # type: ignore[misc]
    """The client decompresses one batch at a time, and passes each record through this before the next."""

    def deserialize(self, topic: str, headers: list[tuple[str, bytes]], data: bytes | None) -> bytes | None:
        if headers and header_bytes(headers) > MAX_MESSAGE_BYTES:
            headers.clear()
        return cut(data)


class _Consumer:
    def __init__(self, client: KafkaConsumer, topic: str) -> None:
        self._client, self._topic, self._at = client, topic, partial(ClientPartition, topic)

    def start_offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(self._client.beginning_offsets, partitions)

    def end_offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(self._client.end_offsets, partitions)

    @translated()
    def _offsets(self, ask: Callable[..., Any], partitions: Iterable[int]) -> dict[int, int]:
        # One at a time: of several, the client leaves out any that has no leader, and then trips over it.
        found = {}
        for partition in partitions:
            try:
                (found[partition],) = ask([self._at(partition)], 1000 * REQUEST_TIMEOUT).values()
            except errors.KafkaTimeoutError:
                tp = TopicPartition(self._topic, partition)
                raise ClusterError(f"{tp} has no leader that answers") from None
        return found

    @translated()
    def assign(self, offsets: Mapping[int, int]) -> None:
        if not self._client.assignment() >= (wanted := set(map(self._at, offsets))):
            self._client.assign([*wanted | self._client.assignment()])
        for partition, offset in offsets.items():
            self._client.seek(self._at(partition), offset)

    def set_paused(self, partitions: Collection[int]) -> None:
        wanted, paused = set(map(self._at, partitions)), self._client.paused()
        self._client.pause(*wanted - paused)
        self._client.resume(*paused - wanted)

    @translated()
    def poll(self, wait: float, topic_id: str = "", size: int = POLL_SIZE) -> list[Messages]:
        found = self._client.poll(1000 * wait, min(size, _RECORDS_AT_ONCE))
        records = list(chain.from_iterable(found.values()))
        sizes = [len(r.value or b"") + len(r.key or b"") + header_bytes(r.headers) for r in records]
        accessors = RecordAccessors(partial(_message, topic_id), attrgetter("value"))
        return batches_of(
            records, (r.partition for r in records), (r.timestamp for r in records), sizes, accessors
        )

    @translated()
    def position(self, partition: int, wait: float = 0) -> int:
        return self._client.position(self._at(partition), 1000 * wait) or 0

    def lag(self, partition: int) -> int:
        return max((self._client.highwater(self._at(partition)) or 0) - self.position(partition), 0)

    def close(self) -> None:
        self._client.close(timeout_ms=1_000)


def _message(topic_id: str, r: Any) -> Message:
    return Message(
        r.partition, r.offset, 1000 * r.timestamp, r.value, r.key, r.leader_epoch, topic_id, r.headers
    )


class _Producer:
    def __init__(self, client: KafkaProducer) -> None:
        self._client = client
        self._sent: defaultdict[str, list[Any]] = defaultdict(list)

    @translated()
    def fence(self, topics: Iterable[str]) -> None:
        self._client.init_transactions()
        for topic in topics:
            self._partition(topic, [])  # Load metadata and compile the partitioner ahead of time.

    @translated()
    def begin(self) -> None:
        self._client.begin_transaction()

    def send(self, topic: str, value: bytes | None, key: bytes | None, partition: int | None = None) -> None:
        try:
            self._sent[topic].append(self._client.send(topic, value, key, partition=partition))
        except errors.MessageSizeTooLargeError:
            raise TooLargeError(topic) from None
        except errors.KafkaError:
            with translated():  # Entering this context for every record would be slow.
                raise

    def send_many(
        self, topic: str, values: Sequence[bytes | None], keys: Sequence[bytes], partition: int | None = None
    ) -> None:
        partitions = (
            [partition] * len(keys) if partition is not None or not keys else self._partition(topic, keys)
        )
        for value, key, number in zip(values, keys, partitions, strict=True):
            self.send(topic, value, key, number)

    @translated()
    def _partition(self, topic: str, keys: Sequence[bytes]) -> Sequence[int | None]:
        """Partition in bulk. The client would choose the same, but spend a fifth of its time on it."""
        numbers: list[int] = partitions_of(keys, len(self._client.partitions_for(topic))).tolist()
        return numbers

    @translated()
    def confirm(self, wait: float | None = REQUEST_TIMEOUT) -> dict[TopicPartition, int]:
        with suppress(errors.KafkaTimeoutError):  # The futures say which topic it was.
            self._client.flush(wait)
        sent, self._sent = self._sent, defaultdict(list)
        # The client would commit although a batch has failed, and `flush` does not say so.
        failed = [
            (topic, f.exception) for topic, futures in sent.items() for f in futures if not f.succeeded()
        ]
        for topic, error in failed:
            if isinstance(error, errors.MessageSizeTooLargeError | errors.RecordListTooLargeError):
                raise TooLargeError(topic)
        for topic, error in failed:
            raise error or ClusterError(f"Kafka has not accepted a record for {topic} in time")
        return {
            TopicPartition(topic, partition): offset
            for topic, futures in sent.items()
            for partition, offset in {f.value.partition: f.value.offset for f in futures}.items()
        }

    @translated()
    def commit(self) -> None:
        try:  # The client's commit has no timeout, so it waits in a thread that can be abandoned.
            in_thread("commit", self._client.commit_transaction).result(REQUEST_TIMEOUT)
        except TimeoutError:
            raise ClusterError(f"the commit was not answered within {REQUEST_TIMEOUT} s") from None

    def close(self) -> None:
        drop_unsent(self._client)
        with suppress(errors.KafkaError):
            self._client.close(1)
