"""`Consumer` on librdkafka, whose own thread fetches ahead into one queue for all partitions.

Pausing a partition there throws away what has been fetched. So a paused partition's messages are buffered
here, and its fetching stops only once that buffer is full.
"""

import time
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import confluent_kafka
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka import Message as Record
from confluent_kafka import TopicPartition as ClientPartition

from scheduler.core.errors import InputError
from scheduler.formats.limits import MAX_MESSAGE_BYTES
from scheduler.transport.interfaces import POLL_BYTES, POLL_SIZE
from scheduler.transport.kafka.clients.base import (
    REQUEST_TIMEOUT,
    ClusterError,
    OutOfRangeError,
    TopicPartition,
)
from scheduler.transport.kafka.clients.librdkafka_errors import translate_error, translated
from scheduler.transport.messages import (
    Headers,
    Message,
    Messages,
    RecordAccessors,
    batches_of,
    cut,
    header_bytes,
)

_MAX_BUFFERED = 10 * POLL_SIZE
_OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION, KafkaError.OFFSET_OUT_OF_RANGE)
#: Errors that need no action: we join no group, and the client itself retries a missing topic or partition.
_IGNORED_ERRORS = (
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._TRANSPORT,
    KafkaError._RESOLVE,
)
#: On a name that is not UTF-8, `headers` both returns and sets an error. Python stops checking for that in a
#: direct call once it has optimised it, and the error then comes up somewhere else.
_read_headers = methodcaller("headers")


class LibrdkafkaConsumer:
    def __init__(self, client: confluent_kafka.Consumer, topic: str, trusted: bool) -> None:
        self._client, self._topic, self._trusted = client, topic, trusted
        #: By partition, the offset after the last record consumed from the client.
        self._next_offset: dict[int, int] = {}
        #: By partition, messages consumed while it was paused, and not yet returned. Never empty.
        self._buffered: dict[int, Messages] = {}
        self._paused: frozenset[int] = frozenset()
        #: The partitions being fetched, and whether each has given a message since that began. Until it
        #: has, the client's position may be one from before.
        self._fetching: dict[int, bool] = {}
        self._out_of_range: set[int] = set()

    def start_offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        return {partition: self._watermarks(partition)[0] for partition in partitions}

    def end_offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        return {partition: self._watermarks(partition)[1] for partition in partitions}

    @translated()
    def assign(self, offsets: Mapping[int, int]) -> None:
        self._stop_fetching(offsets)
        self._next_offset.update(offsets)
        self._out_of_range -= offsets.keys()
        self._buffered = {p: buffer for p, buffer in self._buffered.items() if p not in offsets}

    def set_paused(self, partitions: Collection[int]) -> None:
        self._paused = frozenset(partitions)

    @translated()
    def poll(self, wait: float, topic_id: str = "", size: int = POLL_SIZE) -> list[Messages]:
        deadline = time.monotonic() + wait
        while True:
            self._update_fetching()
            if messages := self._from_buffer(size):
                return messages
            if lost := self._out_of_range.difference(self._paused):
                raise OutOfRangeError({partition: self._next_offset[partition] for partition in lost})
            if not (records := self._consume(deadline - time.monotonic(), size)):
                return []
            if messages := self._route(records, topic_id):
                return messages

    @translated()
    def position(self, partition: int, wait: float = 0) -> int:
        if partition in self._buffered:
            return self._buffered[partition][0].offset
        if self._fetching.get(partition):  # Only the client knows of the markers that it has passed.
            (found,) = self._client.position([ClientPartition(self._topic, partition)])
            return max(found.offset, self._next_offset[partition])
        return self._next_offset[partition]

    @translated()
    def lag(self, partition: int) -> int:
        _, end = self._client.get_watermark_offsets(ClientPartition(self._topic, partition), cached=True)
        return max(end - self.position(partition), 0)

    def close(self) -> None:
        self._client.close()

    def _watermarks(self, partition: int) -> tuple[int, int]:
        tp, deadline = ClientPartition(self._topic, partition), time.monotonic() + REQUEST_TIMEOUT
        while (left := deadline - time.monotonic()) > 0:
            try:
                if found := self._client.get_watermark_offsets(tp, min(left, REQUEST_TIMEOUT / 3)):
                    return found
            except KafkaException as error:
                if isinstance(refusal := translate_error(error.args[0], self._topic), InputError):
                    raise refusal from None
            time.sleep(0.1)
        raise ClusterError(f"{TopicPartition(self._topic, partition)} has no leader that answers")

    def _update_fetching(self) -> None:
        full = {
            p for p, held in self._buffered.items() if len(held) >= _MAX_BUFFERED or held.nbytes >= POLL_BYTES
        }
        self._stop_fetching(full & self._paused)
        if wanted := self._next_offset.keys() - self._fetching.keys() - self._out_of_range - self._paused:
            starts = [ClientPartition(self._topic, p, self._next_offset[p]) for p in wanted]
            self._client.incremental_assign(starts)
            self._fetching.update(dict.fromkeys(wanted, False))

    def _stop_fetching(self, partitions: Iterable[int]) -> None:
        if stopped := self._fetching.keys() & partitions:
            self._client.incremental_unassign([ClientPartition(self._topic, p) for p in stopped])
            self._fetching = {p: has_read for p, has_read in self._fetching.items() if p not in stopped}

    def _from_buffer(self, size: int) -> list[Messages]:
        for partition, buffered in self._buffered.items():
            if partition not in self._paused:
                self._buffered[partition] = buffered[size:]
                if len(buffered) <= size:
                    del self._buffered[partition]
                return [buffered[:size]]
        return []

    def _consume(self, wait: float, size: int) -> list[Any]:
        """`consume` would wait for a full batch, so only the first record is waited for."""
        if (records := self._client.consume(size, 0)) or wait <= 0:
            return records
        first = self._client.poll(max(wait, 0.001))  # It counts in whole milliseconds.
        return [] if first is None else [first, *self._client.consume(size - 1, 0)]

    def _route(self, records: list[Any], topic_id: str) -> list[Messages]:
        """Buffer paused partitions' records, handle errors, and return the rest by partition."""
        if errors := [record for record in records if record.error() is not None]:
            records = [record for record in records if record.error() is None]
        timestamps, batches = map(itemgetter(1), map(Record.timestamp, records)), []
        accessors = RecordAccessors(partial(_message, topic_id), Record.value)
        sizes = [*map(_size if self._trusted else _cut_to_size, records)]
        for batch in batches_of(records, map(Record.partition, records), timestamps, sizes, accessors):
            partition, offset, *_ = batch[-1]
            self._next_offset[partition], self._fetching[partition] = offset + 1, True
            if partition in self._paused:
                self._buffered[partition] = Messages.join([self._buffered.get(partition, batch[:0]), batch])
            else:
                batches.append(batch)
        for record in errors:
            self._handle_error(record.error(), record.partition(), record.offset())
        return batches

    def _handle_error(self, error: KafkaError, partition: int, offset: int) -> None:
        if error.code() == KafkaError._PARTITION_EOF:
            # The client's position does not pass a batch that compaction has emptied.
            self._next_offset[partition] = max(self._next_offset[partition], offset)
        elif error.code() in _OUT_OF_RANGE:
            self._next_offset[partition] = max(self._next_offset[partition], self.position(partition))
            self._stop_fetching([partition])
            self._out_of_range.add(partition)
        elif error.code() not in _IGNORED_ERRORS:
            raise translate_error(error, self._topic)


def _message(topic_id: str, r: Any) -> Message:
    epoch = -1 if r.leader_epoch() is None else r.leader_epoch()
    return Message(
        r.partition(), r.offset(), 1000 * r.timestamp()[1], r.value(), r.key(), epoch, topic_id, _headers(r)
    )


def _size(record: Any) -> int:
    return len(record) + len(record.key() or b"") + header_bytes(_headers(record))


def _cut_to_size(record: Any) -> int:
    """Cut a record that is over the limit, in place. Returns the bytes that it then holds."""
    if (size := _size(record)) <= MAX_MESSAGE_BYTES:
        return size
    record.set_value(cut(record.value()))
    record.set_key(cut(record.key()))
    if header_bytes(_headers(record)) > MAX_MESSAGE_BYTES:
        record.set_headers([])
    return _size(record)


def _headers(record: Any) -> Headers:
    try:
        return _read_headers(record) or ()
    except (SystemError, UnicodeDecodeError):  # A name is not UTF-8.
        return ()
