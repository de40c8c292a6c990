"""Every partition of the input topic, read from positions that the caller keeps."""

import logging
from collections.abc import Callable, Collection, Mapping

from kafka import TopicPartition
from kafka.errors import KafkaTimeoutError, OffsetOutOfRangeError

from scheduler.transport.cluster import Cluster, ClusterError
from scheduler.transport.link import POLL_SIZE, Message

log = logging.getLogger(__name__)


class KafkaSource:
    finite = False
    exhausted = False

    def __init__(self, cluster: Cluster, topic: str, on_loss: Callable[[int], None]) -> None:
        """`on_loss` is told how many messages were deleted before they could be read."""
        self._topic = topic
        self._consumer = cluster.consumer()
        self._assigned: dict[int, TopicPartition] = {}
        self._held: set[int] = set()
        self._on_loss = on_loss

    def start(self, offsets: Mapping[int, int]) -> None:
        """A partition with no offset is read from its start."""
        numbers = sorted(self._consumer.partitions_for_topic(self._topic))
        if not numbers:
            raise ClusterError(f"the input topic {self._topic} is gone")
        self._assigned = {number: TopicPartition(self._topic, number) for number in numbers}
        self._consumer.assign(list(self._assigned.values()))
        for partition, first in self._consumer.beginning_offsets(self._assigned.values()).items():
            self._consumer.seek(partition, offsets.get(partition.partition, first))

    @property
    def partitions(self) -> list[int]:
        return list(self._assigned)

    def poll(self, wait: float) -> list[Message]:
        if len(self._consumer.partitions_for_topic(self._topic)) > len(self._assigned):
            raise ClusterError(f"the input topic {self._topic} has new partitions")
        try:
            polled = self._consumer.poll(wait * 1000, POLL_SIZE)
        except OffsetOutOfRangeError as error:
            for partition, offset in error.args[0].items():
                self._skip_to_start(partition, offset)
            return []
        return [
            Message(record.partition, record.offset, record.timestamp * 1000, record.value)
            for records in polled.values()
            for record in records
        ]

    def hold(self, partitions: Collection[int]) -> None:
        held = set(partitions)
        self._consumer.pause(*(self._assigned[number] for number in held - self._held))
        self._consumer.resume(*(self._assigned[number] for number in self._held - held))
        self._held = held

    def positions(self) -> dict[int, int]:
        # The client gives None while it checks a position with a new leader.
        return {number: self._consumer.position(p, 0) or 0 for number, p in self._assigned.items()}

    def ends(self) -> dict[int, int] | None:
        try:
            ends = self._consumer.end_offsets(self._assigned.values(), 2_000)
        except KafkaTimeoutError:
            return None
        return {partition.partition: end for partition, end in ends.items()}

    def lag(self) -> int:
        return sum(
            max((self._consumer.highwater(self._assigned[number]) or 0) - position, 0)
            for number, position in self.positions().items()
        )

    def close(self) -> None:
        self._consumer.close(timeout_ms=1_000)

    def _skip_to_start(self, partition: TopicPartition, wanted: int) -> None:
        first = self._consumer.beginning_offsets([partition])[partition]
        if wanted < first:
            log.error(
                "INPUT LOST: offsets %d to %d of %s partition %d were deleted before they were read, and "
                "prebunks for their exposures will never be sent. Give the topic a longer retention.",
                *(wanted, first - 1, self._topic, partition.partition),
            )
            self._on_loss(first - wanted)
        else:
            log.error(
                "%s partition %d ends before offset %d, which had been reached: it was truncated or "
                "created anew, and input may be lost. Reading it again from its start.",
                *(self._topic, partition.partition, wanted),
            )
        self._consumer.seek(partition, first)
