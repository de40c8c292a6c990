"""How to reach a Kafka cluster, and clients set up so that kafka-python's defaults do no harm."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.consumer.fetcher import Fetcher
from kafka.errors import KafkaError

from scheduler.core.errors import InputError

#: Seconds that a request may take before it counts as failed.
PATIENCE = 15

#: The guarantee rests on these, or an option of ours sets them, so they cannot be passed through.
_RESERVED = frozenset(
    {
        *("acks", "enable_idempotence", "retries", "transactional_id", "partitioner"),
        *("auto_offset_reset", "enable_auto_commit", "isolation_level", "partition_assignment_strategy"),
        *("bootstrap_servers", "group_id", "session_timeout_ms", "allow_auto_create_topics"),
        *("key_serializer", "value_serializer", "key_deserializer", "value_deserializer"),
    }
)
_COMMON = {
    "client_id": "prebunk-scheduler",
    "metrics_enabled": False,
    "allow_auto_create_topics": False,
    "bootstrap_timeout_ms": 10_000,
    "reconnect_backoff_max_ms": 1_000,
    "metadata_max_age_ms": 30_000,
}
_CONSUMER = {
    "enable_auto_commit": False,
    "isolation_level": "read_committed",
    "auto_offset_reset": "none",
    # Any other request to a broker queues behind a fetch that is waiting for records.
    "fetch_max_wait_ms": 100,
}
_PRODUCER = {
    "compression_type": "lz4",
    "batch_size": 128 * 1024,
    # We flush when we are done. Sending sooner would only make the two threads fight for the GIL.
    "linger_ms": 100,
    # The broker often refuses a transaction that closely follows another, and the client then sleeps this.
    "retry_backoff_ms": 5,
}


class ClusterError(ConnectionError):
    """The cluster did not do what was asked. The text is complete, and fit to show without a traceback."""


@dataclass(frozen=True)
class Cluster:
    #: HOST:PORT, or several with commas between.
    bootstrap_servers: str
    #: kafka-python settings, those for TLS and SASL among them. Each client takes the ones it knows.
    settings: Mapping[str, Any] = field(default_factory=dict, repr=False)
    #: For the topics that we create. None is 3, or the number of brokers if that is lower.
    replication_factor: int | None = None

    def __post_init__(self) -> None:
        for name in self.settings:
            if name in _RESERVED:
                raise InputError(f"the Kafka setting {name} cannot be changed: the daemon sets it")
            if name not in KafkaConsumer.DEFAULT_CONFIG and name not in KafkaProducer.DEFAULT_CONFIG:
                raise InputError(f"kafka-python has no setting called {name!r}")
        for address in self.bootstrap_servers.split(","):
            host, _, port = address.strip().rpartition(":")
            if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65_536:
                raise InputError(f"bootstrap-servers must be HOST:PORT, not {address!r}")

    def producer(self, **settings: Any) -> KafkaProducer:
        return self._client(KafkaProducer, _PRODUCER, settings)

    def consumer(self, **settings: Any) -> KafkaConsumer:
        """It yields bytes, of committed transactions only, and never moves its position by itself."""
        consumer = self._client(KafkaConsumer, _CONSUMER, settings)
        consumer._fetcher.PartitionRecords = _PartitionRecords
        return consumer

    @contextmanager
    def admin(self) -> Iterator[KafkaAdminClient]:
        """Any failure to connect, or of a request made inside, is raised as one `ClusterError`."""
        with _complaints() as complaints:
            try:
                client = self._client(KafkaAdminClient, {}, {})
            except KafkaError as error:
                cause = self._cause(complaints or [str(error)])
                raise ClusterError(
                    f"cannot reach Kafka at {self.bootstrap_servers}: {cause}. "
                    "Check that it is running, and the address, TLS and SASL options."
                ) from None
        try:
            with closing(client):
                yield client
        except KafkaError as error:
            raise ClusterError(f"Kafka at {self.bootstrap_servers} answered: {error}") from error

    def _cause(self, complaints: list[str]) -> str:
        """A broker hangs up as it refuses a login, and the client may see only that, on some tries or all."""
        if refusals := [text for text in complaints if "Authentication" in text]:
            return refusals[0]
        if self.settings.get("sasl_mechanism") and any("socket disconnected" in text for text in complaints):
            return "the broker hung up, as it does when SASL Authentication fails"
        return complaints[0]

    def _client(self, kind: Any, defaults: Mapping[str, Any], overrides: Mapping[str, Any]) -> Any:
        # At DEBUG the client prints its settings and whole requests, and both hold the password.
        if (logger := logging.getLogger("kafka")).isEnabledFor(logging.DEBUG):
            logger.setLevel(logging.INFO)
        chosen = {**_COMMON, **defaults, **self.settings, **overrides}
        known = {name: value for name, value in chosen.items() if name in kind.DEFAULT_CONFIG}
        return kind(bootstrap_servers=[part.strip() for part in self.bootstrap_servers.split(",")], **known)


class _PartitionRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
    """Compaction can leave a transaction marker's batch empty, and kafka-python 3.0 crashes on that."""

    def _contains_abort_marker(self, batch: Any) -> bool:
        marker = next(batch, None) if batch.is_control_batch else None
        return marker is not None and bool(marker.abort)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect the client's errors instead of showing them: it logs why it cannot connect, on every try."""
    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and isinstance(record.args, tuple):
            complaints.extend(str(part) for part in record.args if isinstance(part, Exception))
        return record.levelno < logging.WARNING

    loggers = [logging.getLogger(f"kafka.net.{name}") for name in ("manager", "connection", "transport")]
    # The manager is the one that knows the cause, and the application may have silenced it.
    loggers[0].setLevel(logging.ERROR)
    for logger in loggers:
        logger.addFilter(collect)
    try:
        yield complaints
    finally:
        loggers[0].setLevel(logging.NOTSET)
        for logger in loggers:
            logger.removeFilter(collect)
