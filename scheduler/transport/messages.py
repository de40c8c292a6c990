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
from scheduler.formats.limits import MAX_MESSAGE_BYTES

Headers = Sequence[tuple[str, bytes | None]]


class _CutValue(bytes):
    """The start of a value that is over the limit: just enough of it to be refused as too long."""

    size: int


def cut(value: bytes | None) -> bytes | None:
    """A compressed record may be any size, so a consumer keeps no more of one than this returns."""
    if value is None or len(value) <= MAX_MESSAGE_BYTES:
        return value
    start = _CutValue(value[: MAX_MESSAGE_BYTES + 1])
    start.size = len(value)
    return start


def header_bytes(headers: Headers) -> int:
    """About the memory that they take. Python's objects make even an empty header cost 100 bytes."""
    return sum(100 + len(name) + len(value or b"") for name, value in headers) if headers else 0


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
    headers: Headers = ()

    @property
    def size(self) -> int:
        """The bytes in the value as it was written, even if it has been cut."""
        return self.value.size if isinstance(self.value, _CutValue) else len(self.value or b"")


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
    #: The bytes that each record holds in memory, in its key, value and headers.
    sizes: Longs
    accessors: RecordAccessors

    @classmethod
    def of(cls, messages: Sequence[Message]) -> "Messages":
        timestamps = np.fromiter([message.timestamp for message in messages], np.int64, len(messages))
        sizes = np.fromiter([len(message.value or b"") for message in messages], np.int64, len(messages))
        return cls(np.fromiter(messages, object, len(messages)), timestamps, sizes, _MESSAGE_ACCESSORS)

    @classmethod
    def join(cls, parts: Sequence["Messages"]) -> "Messages":
        columns = zip(*((part.records, part.timestamps, part.sizes) for part in parts), strict=True)
        records, timestamps, sizes = map(np.concatenate, columns)
        return cls(records, timestamps, sizes, parts[0].accessors)

    @property
    def nbytes(self) -> int:
        return int(self.sizes.sum())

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
            return Messages(self.records[rows], self.timestamps[rows], self.sizes[rows], self.accessors)
        return self.accessors.message(self.records[rows])

    def values(self) -> list[bytes | None]:
        return list(map(self.accessors.value, self.records.tolist()))

    def count_before(self, offset: int) -> int:
        """The number of messages in this batch with a lower offset."""
        if not len(self) or self[0].offset >= offset:
            return 0
        return bisect_left(self, offset, key=attrgetter("offset"))


def batches_of(
    records: Sequence[Any],
    partitions: Iterable[Any],
    timestamps: Iterable[int],
    sizes: Sequence[int],
    accessors: RecordAccessors,
) -> list[Messages]:
    """Group records by partition. `timestamps` are in milliseconds, and clamped: a producer may set any."""
    micros = 1000 * np.fromiter(timestamps, np.int64, len(records)).clip(-1, FOREVER // 1000)
    messages = Messages(
        np.fromiter(records, object, len(records)), micros, np.array(sizes, np.int64), accessors
    )
    if len(found := dict.fromkeys(numbers := [*partitions])) == 1:
        return [messages]
    column = np.array(numbers)
    return [messages[np.flatnonzero(column == number)] for number in found]
