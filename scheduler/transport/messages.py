"""Messages read from a topic or a pipe, singly and in batches."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Longs
from scheduler.core.units import FOREVER


class Message(NamedTuple):
    partition: int
    offset: int
    #: The record's timestamp in microseconds, by the producer's or the broker's clock.
    timestamp: int
    value: bytes | None
    key: bytes | None = None
    #: The record's leader epoch, or -1 if it is unknown.
    epoch: int = -1
    topic_id: str = ""
    headers: Sequence[tuple[str, bytes | None]] = ()


class RecordAccessors(NamedTuple):
    """The functions that convert one Kafka client's record to a `Message`, and get its value."""

    message: Callable[[Any], Message]
    value: Callable[[Any], bytes | None]


_MESSAGE_ACCESSORS = RecordAccessors(lambda message: message, attrgetter("value"))


@dataclass(frozen=True, eq=False, slots=True)
class Messages:
    """Messages from one source. A *batch* is consecutive messages of one partition.

    Most messages are needed only for their value and timestamp. So the client's own records are kept, and a
    `Message` is made on demand.
    """

    records: NDArray[np.object_]
    timestamps: Longs
    accessors: RecordAccessors

    @classmethod
    def of(cls, messages: Sequence[Message]) -> "Messages":
        timestamps = np.fromiter([message.timestamp for message in messages], np.int64, len(messages))
        return cls(np.fromiter(messages, object, len(messages)), timestamps, _MESSAGE_ACCESSORS)

    @classmethod
    def join(cls, parts: Sequence["Messages"]) -> "Messages":
        records = np.concatenate([part.records for part in parts])
        return cls(records, np.concatenate([part.timestamps for part in parts]), parts[0].accessors)

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[Message]:
        return map(self.accessors.message, self.records)

    @overload
    def __getitem__(self, rows: int) -> Message: ...
    @overload
    def __getitem__(self, rows: slice | Longs) -> "Messages": ...
    def __getitem__(self, rows: int | slice | Longs) -> "Message | Messages":
        if isinstance(rows, slice | np.ndarray):
            return Messages(self.records[rows], self.timestamps[rows], self.accessors)
        return self.accessors.message(self.records[rows])

    def values(self) -> list[bytes | None]:
        return list(map(self.accessors.value, self.records.tolist()))

    def count_before(self, offset: int) -> int:
        """The number of messages in this batch with a lower offset."""
        if not len(self) or self[0].offset >= offset:
            return 0
        return bisect_left(self, offset, key=attrgetter("offset"))


def batches_of(
    records: Sequence[Any], partitions: Iterable[Any], timestamps: Iterable[int], accessors: RecordAccessors
) -> list[Messages]:
    """Group records by partition. `timestamps` are in milliseconds, and clamped: a producer may set any."""
    micros = 1000 * np.fromiter(timestamps, np.int64, len(records)).clip(-1, FOREVER // 1000)
    messages, numbers = Messages(np.fromiter(records, object, len(records)), micros, accessors), [*partitions]
    if len(found := dict.fromkeys(numbers)) == 1:
        return [messages]
    column = np.array(numbers)
    return [messages[np.flatnonzero(column == number)] for number in found]
