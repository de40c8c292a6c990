"""Which shards are ours. A consumer group hands out the state topic's partitions, and we read none of them.

Safety does not rest on the group, but on each shard's transactional id. So a shard keeps running through
a rebalance, and stops only once the outcome is that it belongs to another process.
"""

import logging
import time
from collections.abc import Collection

from kafka import ConsumerRebalanceListener, KafkaConsumer, OffsetAndMetadata, TopicPartition, errors
from kafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor

from scheduler.core.errors import InputError
from scheduler.transport.cluster import Cluster

log = logging.getLogger(__name__)

#: Seconds between two signs of life from the cluster, and without one until it counts as unreachable.
_PROBE_EVERY, _UNREACHABLE_AFTER = 2.0, 5.0


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    """Called on the client's I/O thread, so it only takes note."""

    def __init__(self, consumer: KafkaConsumer) -> None:
        self._consumer = consumer
        self.shards: frozenset[int] | None = None

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._consumer.pause(*assigned)
        self.shards = frozenset(partition.partition for partition in assigned)

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        """Every rebalance revokes everything, and most of it comes back."""

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self.shards = None


class Membership:
    def __init__(self, cluster: Cluster, group: str, topic: str, session_timeout_ms: int) -> None:
        self.reachable = True
        self._group, self._topic = group, topic
        self._heard = time.monotonic()
        self._consumer = cluster.consumer(
            group_id=group,
            session_timeout_ms=session_timeout_ms,
            heartbeat_interval_ms=min(500, session_timeout_ms // 4),
            partition_assignment_strategy=[StickyPartitionAssignor],
            auto_offset_reset="latest",
        )
        self._listener = _Listener(self._consumer)
        self._consumer.subscribe([topic], listener=self._listener)
        # A leader that does not know the topic yet would hand out nothing.
        self._consumer.partitions_for_topic(topic)

    def poll(self, wait: float) -> frozenset[int] | None:
        """Take part in the group for `wait` seconds. Returns our shards, or None while we are not in it."""
        try:
            self._consumer.poll(wait * 1000)
        except errors.InvalidSessionTimeoutError:
            raise InputError(
                "the broker refuses this --session-timeout: keep it between the broker's "
                "group.min.session.timeout.ms and group.max.session.timeout.ms"
            ) from None
        except errors.InconsistentGroupProtocolError:
            raise InputError(f"other consumers use the group {self._group}: choose another --group") from None
        except errors.RetriableError as error:
            log.warning("The group %s cannot be reached: %s", self._group, error)
        self._probe()
        return self._listener.shards

    def confirms(self, shard: int) -> bool:
        """Ask the coordinator, lest a process that was thrown out unawares fence the rightful owner.

        It accepts an offset only from a current member. The offset -1 means none.
        """
        offsets = {TopicPartition(self._topic, shard): OffsetAndMetadata(-1, "", -1)}
        try:
            self._consumer.commit(offsets, timeout_ms=1_000)
        except errors.AuthorizationError:
            raise
        except errors.KafkaError:
            return False
        return True

    def close(self) -> None:
        """Leave, so that the others take our shards at once."""
        self._consumer.close(timeout_ms=2_000)

    def _probe(self) -> None:
        """The client waits out an outage in silence, so an idle daemon has to ask."""
        if time.monotonic() < self._heard + _PROBE_EVERY:
            return
        try:
            self._consumer.end_offsets([TopicPartition(self._topic, 0)], 1_000)
        except errors.RetriableError:
            if self.reachable and time.monotonic() > self._heard + _UNREACHABLE_AFTER:
                log.warning("Kafka cannot be reached. Waiting for it")
                self.reachable = False
            return
        if not self.reachable:
            log.info("Kafka can be reached again")
        self.reachable, self._heard = True, time.monotonic()
