"""Every partition of the input topic, read from positions that the caller keeps."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress

from scheduler.transport.kafka.clients.base import ClusterError, OutOfRangeError
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.link import Message

log = logging.getLogger(__name__)


class KafkaSource:
    finite = False
    exhausted = False

    def __init__(self, cluster: Cluster, topic: str, on_loss: Callable[[int], None]) -> None:
        """`on_loss` is told how many messages were deleted before they could be read."""
        self._topic = topic
        self._consumer = consumer = cluster.client.consumer(topic)
        self.hold, self.close = consumer.hold, consumer.close
        self.partitions: list[int] = []
        self._on_loss = on_loss

    def start(self, offsets: Mapping[int, int]) -> None:
        """A partition with no offset is read from its start."""
        self.partitions = self._consumer.partitions()
        if not self.partitions:
            raise ClusterError(f"the input topic {self._topic} is gone")
        starts = self._consumer.starts(self.partitions)
        self._consumer.assign(
            {partition: offsets.get(partition, first) for partition, first in starts.items()}
        )

    def poll(self, wait: float) -> list[Message]:
        if len(self._consumer.partitions()) > len(self.partitions):
            raise ClusterError(f"the input topic {self._topic} has new partitions")
        try:
            return self._consumer.poll(wait)
        except OutOfRangeError as error:
            for partition, offset in error.args[0].items():
                self._skip_to_start(partition, offset)
            return []

    def positions(self) -> dict[int, int]:
        return {partition: self._consumer.position(partition) for partition in self.partitions}

    def ends(self) -> dict[int, int] | None:
        with suppress(ClusterError):
            return self._consumer.ends(self.partitions, 2)
        return None

    def lag(self) -> int:
        return sum(map(self._consumer.lag, self.partitions))

    def _skip_to_start(self, partition: int, wanted: int) -> None:
        first = self._consumer.starts([partition])[partition]
        if wanted < first:
            log.error(
                "INPUT LOST: offsets %d to %d of %s partition %d were deleted before they were read, and "
                "prebunks for their exposures will never be sent. Give the topic a longer retention.",
                *(wanted, first - 1, self._topic, partition),
            )
            self._on_loss(first - wanted)
        else:
            log.error(
                "%s partition %d ends before offset %d, which had been reached: it was truncated or "
                "created anew, and input may be lost. Reading it again from its start.",
                *(self._topic, partition, wanted),
            )
        self._consumer.assign({partition: first})
