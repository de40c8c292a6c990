"""Takes part in a consumer group that hands out one topic's partitions, and reads none of them."""

import logging
import time
from collections.abc import Collection, Mapping
from contextlib import suppress

import kafka
from kafka import KafkaConsumer, TopicPartition, errors

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.clients.kafka_python_errors import translated


class Member(kafka.ConsumerRebalanceListener):  # type: ignore[misc]
    """The client calls the `on_partitions` methods in its I/O thread, so they only take note."""

    def __init__(self, client: KafkaConsumer, group: str, topic: str) -> None:
        self._client, self._group, self._topic = client, group, topic
        self._assigned: frozenset[int] | None = None
        try:
            with translated():
                client.subscribe([topic], listener=self)
                # A leader that does not know the topic yet would hand out nothing.
                client.partitions_for_topic(topic)
        except BaseException:
            self.close()
            raise

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._client.pause(*assigned)
        self._assigned = frozenset(partition.partition for partition in assigned)

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        """Every rebalance revokes everything, and most of it comes back."""

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self._assigned = None

    @translated()
    def poll(self, wait: float) -> frozenset[int] | None:
        """Our partitions, or None while we are not in the group."""
        try:
            self._client.poll(wait * 1000)
        except errors.InvalidSessionTimeoutError:
            raise InputError(
                "the broker refuses this --session-timeout: keep it between the broker's "
                "group.min.session.timeout.ms and group.max.session.timeout.ms"
            ) from None
        except errors.InconsistentGroupProtocolError:
            raise InputError(f"other consumers use the group {self._group}: choose another --group") from None
        except errors.RetriableError as error:  # We are still a member, for all we know.
            logging.getLogger(__name__).debug("The group %s cannot be reached: %s", self._group, error)
            time.sleep(wait)
        return self._assigned

    def confirms(self, partition: int) -> bool:
        """Whether the coordinator says that we are still a member. A paused process may not have noticed."""
        # The coordinator accepts an offset only from a current member. The offset -1 means none.
        with suppress(ClusterError), translated():
            self._client.commit(
                {TopicPartition(self._topic, partition): kafka.OffsetAndMetadata(-1, "", -1)},
                timeout_ms=1_000,
            )
            return True
        return False

    def report_offsets(self, topic: str, offsets: Mapping[int, int]) -> None:
        """Commit offsets to the group, for Kafka's tools to show. It does not wait, and ignores a failure."""
        wanted = {TopicPartition(topic, p): kafka.OffsetAndMetadata(at, "", -1) for p, at in offsets.items()}
        with suppress(errors.KafkaError):
            self._client.commit_async(wanted, lambda *_: None)

    def close(self) -> None:
        """Leave, so that the others take our partitions at once."""
        with suppress(errors.KafkaError):
            self._client.close(timeout_ms=2_000)
