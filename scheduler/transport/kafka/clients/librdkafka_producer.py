"""`Producer` on librdkafka.

A delivery report calls into Python, and has to win the GIL to do so. In a transaction we therefore ask for
one only from the last record of each partition, which gives its offset. The others need none: the client
refuses to commit once any record has failed.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any

import confluent_kafka
import numpy as np
from confluent_kafka import KafkaError, KafkaException

from scheduler.core.arrays import Longs
from scheduler.transport.kafka.clients.base import REQUEST_TIMEOUT, ClusterError, TopicPartition
from scheduler.transport.kafka.clients.librdkafka_errors import translate_error, translated
from scheduler.transport.kafka.clients.murmur import partitions_of

#: Seconds for which a topic's partition count is cached.
_PARTITION_COUNT_TTL = 30
_BY_KEY = -1
#: Seconds between checks for failure during a flush. A failed transaction would never finish flushing.
_FLUSH_POLL_SECONDS = 0.1


class _DeliveryReports:
    """The delivery callback. It holds no reference to the client, which stops only when it is freed."""

    def __init__(self, *, needs_offsets: bool) -> None:
        self._needs_offsets = needs_offsets
        self.awaited: Counter[str] = Counter()
        self.offsets: dict[TopicPartition, int] = {}
        self.failures: list[tuple[KafkaError, str]] = []

    def __call__(self, error: KafkaError | None, record: Any) -> None:
        self.awaited[topic := record.topic()] -= 1
        if error is not None:
            self.failures.append((error, topic))
        elif (offset := record.offset()) is not None:
            self.offsets[TopicPartition(topic, record.partition())] = offset
        elif self._needs_offsets:  # A retry of a record that the broker had already taken.
            self.failures.append((KafkaError(KafkaError.DUPLICATE_SEQUENCE_NUMBER), topic))


class LibrdkafkaProducer:
    def __init__(self, client: confluent_kafka.Producer, *, transactional: bool) -> None:
        self._client, self._in_transaction = client, False
        self._reports = _DeliveryReports(needs_offsets=transactional)
        #: By topic, how many partitions it has and when to count again.
        self._counts: dict[str, tuple[int, float]] = {}

    @translated()
    def fence(self, topics: Iterable[str]) -> None:
        self._client.init_transactions(REQUEST_TIMEOUT)
        for topic in topics:
            partitions_of([], self._partition_count(topic))  # Load metadata and compile ahead of time.

    @translated()
    def begin(self) -> None:
        self._client.begin_transaction()
        self._in_transaction = True

    def send(self, topic: str, value: bytes | None, key: bytes | None, partition: int | None = None) -> None:
        try:
            target = _BY_KEY if partition is None else partition
            self._client.produce(topic, value, key, target, self._reports)
        except (KafkaException, BufferError):
            with translated(topic):  # Entering this context for every record would be slow.
                self._raise_failure()
                raise
        self._reports.awaited[topic] += 1

    def send_many(
        self, topic: str, values: Sequence[bytes | None], keys: Sequence[bytes], partition: int | None = None
    ) -> None:
        if not keys:
            return
        with translated(topic):
            if partition is None:
                partitions = partitions_of(keys, self._partition_count(topic))
            else:
                partitions = np.full(len(keys), partition)
            reporting = _last_of_each(partitions) if self._in_transaction else range(len(keys))
            reports: list[Callable[..., None] | None] = [None] * len(keys)
            for index in reporting:
                reports[index] = self._reports
            self._reports.awaited[topic] += len(reporting)
            try:
                deque(map(self._client.produce, repeat(topic), values, keys, partitions.tolist(), reports), 0)
            except KafkaException:
                self._raise_failure()
                raise

    @translated()
    def confirm(self, wait: float | None = REQUEST_TIMEOUT) -> dict[TopicPartition, int]:
        deadline = time.monotonic() + (math.inf if wait is None else wait)
        while self._client.flush(_FLUSH_POLL_SECONDS) and +self._reports.awaited:
            self._raise_failure()
            if time.monotonic() > deadline:
                topic = min(+self._reports.awaited)
                raise ClusterError(f"Kafka has not accepted a record for {topic} in time")
        if self._reports.failures:
            self._raise_failure()
        offsets, self._reports.offsets = self._reports.offsets, {}
        return offsets

    @translated()
    def commit(self) -> None:
        self._in_transaction = False
        self._client.commit_transaction(REQUEST_TIMEOUT)

    def close(self) -> None:
        """The client's own `close` would wait to abort, and might take the transactional id back to do so."""
        if client := vars(self).pop("_client", None):
            with suppress(KafkaException, SystemError):
                client.purge(blocking=False)
                client.poll(0)

    def _raise_failure(self) -> None:
        """Raise the first failure of a record, if any. Later ones say only that they were purged."""
        if self._in_transaction:
            try:
                self._client.begin_transaction()  # It is refused, and tells whether this one has failed.
            except KafkaException as refusal:
                if refusal.args[0].txn_requires_abort() or refusal.args[0].fatal():
                    raise translate_error(refusal.args[0]) from None
        for error, topic in self._reports.failures:
            raise translate_error(error, topic)

    def _partition_count(self, topic: str) -> int:
        """Cached. If a refresh fails, the last count is used."""
        count, due = self._counts.get(topic, (0, 0.0))
        if time.monotonic() >= due:
            try:
                found = self._client.list_topics(topic, 1 if count else REQUEST_TIMEOUT).topics[topic]
                if found.error is not None:
                    raise KafkaException(found.error)
                count = len(found.partitions)
            except KafkaException as error:
                if not count:
                    raise translate_error(error.args[0], topic) from None
            self._counts[topic] = count, time.monotonic() + _PARTITION_COUNT_TTL
        return count


def _last_of_each(partitions: Longs) -> Sequence[int]:
    last = np.full(partitions.max() + 1, -1)
    np.maximum.at(last, partitions, np.arange(len(partitions)))
    return [index for index in last.tolist() if index >= 0]
