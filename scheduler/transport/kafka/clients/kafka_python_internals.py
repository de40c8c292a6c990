"""Every use of kafka-python's private names. Each works round a fault, and has a test that shows it."""

from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError
from kafka.record.default_records import DefaultRecordBatch


class _PartitionRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
    def _contains_abort_marker(self, batch: Any) -> bool:
        marker = next(batch, None) if batch.is_control_batch else None
        return marker is not None and bool(marker.abort)


def tolerate_empty_markers(consumer: KafkaConsumer) -> None:
    """Compaction can leave a transaction marker's batch empty, and kafka-python 3.0 crashes on that."""
    consumer._fetcher.PartitionRecords = _PartitionRecords


class _Lenient(bytearray):
    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return _Lenient(part) if isinstance(index, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


def _next_record(batch: Any, strictly: Any = DefaultRecordBatch.__next__) -> Any:
    try:
        return strictly(batch)
    except CorruptRecordError:
        batch._buffer = _Lenient(batch._buffer)
        return strictly(batch)


def tolerate_garbled_headers() -> None:
    """A broker takes a header whose name is not UTF-8, and kafka-python 3.0 can never read past it."""
    DefaultRecordBatch.__next__ = _next_record


def drop_unsent(producer: KafkaProducer) -> None:
    """`close` alone first flushes, and if that times out it leaves the client retrying for ever."""
    producer._sender.force_close()


def listed_brokers(admin: KafkaAdminClient) -> list[int]:
    """`describe_cluster` raises `KeyError` on the answer of Kafka 2.8."""
    return [broker.node_id for broker in admin._manager.cluster.brokers()]


def stay_fenced(producer: KafkaProducer) -> None:
    """A producer whose records are refused as stale would take its id back, and so fence the new owner."""
    producer._transaction_manager._supports_epoch_bump = lambda: False
