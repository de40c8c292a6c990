"""`Consumer` on librdkafka, whose own thread fetches ahead into one queue for all partitions.

Pausing a partition there throws away what has been fetched. So a held partition's messages are kept here,
and its fetching stops only once they are many.
"""

import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import confluent_kafka
from confluent_kafka import KafkaError, KafkaException, TopicPartition
from confluent_kafka import Message as Record

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients.base import PATIENCE, ClusterError, OutOfRangeError, Place
from scheduler.transport.kafka.clients.librdkafka_errors import ours, translated
from scheduler.transport.link import POLL_SIZE
from scheduler.transport.messages import Message, Messages, Opener, runs_of

_MOST_KEPT = 10 * POLL_SIZE
_OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION, KafkaError.OFFSET_OUT_OF_RANGE)
#: We use no group, and the client goes on asking for a topic or a partition that it cannot find.
_HARMLESS = (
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
    def __init__(self, client: confluent_kafka.Consumer, topic: str) -> None:
        self._client, self._topic = client, topic
        #: By partition, the offset after all that has been taken from the client.
        self._next: dict[int, int] = {}
        #: By partition, what has been taken and not returned. No run is empty.
        self._kept: dict[int, Messages] = {}
        self._held: Collection[int] = ()
        #: The partitions being fetched, and whether each has given a message since that began. Until it
        #: has, the client's position may be one from before.
        self._fetching: dict[int, bool] = {}
        self._out_of_range: set[int] = set()

    def starts(self, partitions: Iterable[int]) -> dict[int, int]:
        return {partition: self._bounds(partition)[0] for partition in partitions}

    def ends(self, partitions: Iterable[int]) -> dict[int, int]:
        return {partition: self._bounds(partition)[1] for partition in partitions}

    @translated()
    def assign(self, offsets: Mapping[int, int]) -> None:
        self._stop(offsets)
        self._next.update(offsets)
        self._out_of_range -= offsets.keys()
        self._kept = {partition: kept for partition, kept in self._kept.items() if partition not in offsets}

    def hold(self, partitions: Collection[int]) -> None:
        self._held = frozenset(partitions)

    @translated()
    def poll(self, wait: float, topic_id: str = "", size: int = POLL_SIZE) -> list[Messages]:
        deadline = time.monotonic() + wait
        while True:
            self._steer()
            if messages := self._released(size):
                return messages
            if lost := self._out_of_range.difference(self._held):
                raise OutOfRangeError({partition: self._next[partition] for partition in lost})
            if not (records := self._take(deadline - time.monotonic(), size)):
                return []
            if messages := self._sort(records, topic_id):
                return messages

    @translated()
    def position(self, partition: int, wait: float = 0) -> int:
        if partition in self._kept:
            return self._kept[partition][0].offset
        if self._fetching.get(partition):  # Only the client knows of the markers that it has passed.
            (found,) = self._client.position([TopicPartition(self._topic, partition)])
            return max(found.offset, self._next[partition])
        return self._next[partition]

    @translated()
    def lag(self, partition: int) -> int:
        _, end = self._client.get_watermark_offsets(TopicPartition(self._topic, partition), cached=True)
        return max(end - self.position(partition), 0)

    def close(self) -> None:
        self._client.close()

    def _bounds(self, partition: int) -> tuple[int, int]:
        place, deadline = TopicPartition(self._topic, partition), time.monotonic() + PATIENCE
        while (left := deadline - time.monotonic()) > 0:
            try:
                if found := self._client.get_watermark_offsets(place, min(left, PATIENCE / 3)):
                    return found
            except KafkaException as error:
                if isinstance(refusal := ours(error.args[0], self._topic), InputError):
                    raise refusal from None
            time.sleep(0.1)
        raise ClusterError(f"{Place(self._topic, partition)} has no leader that answers")

    def _steer(self) -> None:
        self._stop([p for p, kept in self._kept.items() if len(kept) >= _MOST_KEPT and p in self._held])
        if wanted := (self._next.keys() - self._fetching.keys() - self._out_of_range).difference(self._held):
            self._client.incremental_assign([TopicPartition(self._topic, p, self._next[p]) for p in wanted])
            self._fetching.update(dict.fromkeys(wanted, False))

    def _stop(self, partitions: Iterable[int]) -> None:
        if stopped := self._fetching.keys() & partitions:
            self._client.incremental_unassign([TopicPartition(self._topic, p) for p in stopped])
            self._fetching = {p: flows for p, flows in self._fetching.items() if p not in stopped}

    def _released(self, size: int) -> list[Messages]:
        for partition, kept in self._kept.items():
            if partition not in self._held:
                self._kept[partition] = kept[size:]
                if len(kept) <= size:
                    del self._kept[partition]
                return [kept[:size]]
        return []

    def _take(self, wait: float, size: int) -> list[Any]:
        """`consume` would wait for a full batch, so only the first record is waited for."""
        if (records := self._client.consume(size, 0)) or wait <= 0:
            return records
        first = self._client.poll(max(wait, 0.001))  # It counts in whole milliseconds.
        return [] if first is None else [first, *self._client.consume(size - 1, 0)]

    def _sort(self, records: list[Any], topic_id: str) -> list[Messages]:
        """The runs to return now."""
        if notes := [record for record in records if record.error() is not None]:
            records = [record for record in records if record.error() is None]
        timestamps, runs = map(itemgetter(1), map(Record.timestamp, records)), []
        opener = Opener(partial(_message, topic_id), Record.value)
        for run in runs_of(records, map(Record.partition, records), timestamps, opener):
            partition, offset, *_ = run[-1]
            self._next[partition], self._fetching[partition] = offset + 1, True
            if partition in self._held:
                self._kept[partition] = Messages.join([self._kept.get(partition, run[:0]), run])
            else:
                runs.append(run)
        for record in notes:
            self._note(record.error(), record.partition(), record.offset())
        return runs

    def _note(self, error: KafkaError, partition: int, offset: int) -> None:
        if error.code() == KafkaError._PARTITION_EOF:
            # The client's position does not pass a batch that compaction has emptied.
            self._next[partition] = max(self._next[partition], offset)
        elif error.code() in _OUT_OF_RANGE:
            self._next[partition] = max(self._next[partition], self.position(partition))
            self._stop([partition])
            self._out_of_range.add(partition)
        elif error.code() not in _HARMLESS:
            raise ours(error, self._topic)


def _message(topic_id: str, r: Any) -> Message:
    epoch = -1 if r.leader_epoch() is None else r.leader_epoch()
    return Message(
        r.partition(), r.offset(), 1000 * r.timestamp()[1], r.value(), r.key(), epoch, topic_id, _headers(r)
    )


def _headers(record: Any) -> Sequence[tuple[str, bytes | None]]:
    try:
        return _read_headers(record) or ()
    except (SystemError, UnicodeDecodeError):  # A name is not UTF-8.
        return ()
