"""Every use of kafka-python's private names. Each works round a fault, and has a test that shows it."""

from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.consumer.fetcher import Fetcher


class _PartitionRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
    def _contains_abort_marker(self, batch: Any) -> bool:
        marker = next(batch, None) if batch.is_control_batch else None
        return marker is not None and bool(marker.abort)


def tolerate_empty_markers(consumer: KafkaConsumer) -> None:
    """Compaction can leave a transaction marker's batch empty, and kafka-python 3.0 crashes on that."""
    consumer._fetcher.PartitionRecords = _PartitionRecords


def drop_unsent(producer: KafkaProducer) -> None:
    """`close` alone first flushes, and if that times out it leaves the client retrying for ever."""
    producer._sender.force_close()


def listed_brokers(admin: KafkaAdminClient) -> list[int]:
    """`describe_cluster` raises `KeyError` on the answer of Kafka 2.8."""
    return [broker.node_id for broker in admin._manager.cluster.brokers()]


def stay_fenced(producer: KafkaProducer) -> None:
    """A producer whose records are refused as stale would take its id back, and so fence the new owner."""
    producer._transaction_manager._supports_epoch_bump = lambda: False
