"""What is read from a topic or a pipe, one at a time and by the thousand."""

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
    #: When it was written, in microseconds, by the writer's or the broker's clock.
    written: int
    value: bytes | None
    key: bytes | None = None
    #: As in `Cursor`.
    epoch: int = -1
    topic_id: str = ""
    headers: Sequence[tuple[str, bytes | None]] = ()


class Opener(NamedTuple):
    """How to look into one client's records."""

    message: Callable[[Any], Message]
    value: Callable[[Any], bytes | None]


_AS_THEY_ARE = Opener(lambda message: message, attrgetter("value"))


@dataclass(frozen=True, eq=False, slots=True)
class Messages:
    """Of one source. Those of one partition, in its order, are a *run*.

    Of most messages only the value and the time are ever needed. So the client's own records are kept, and a
    `Message` is made when somebody asks for it.
    """

    records: NDArray[np.object_]
    written: Longs
    opener: Opener

    @classmethod
    def of(cls, messages: Sequence[Message]) -> "Messages":
        written = np.fromiter([message.written for message in messages], np.int64, len(messages))
        return cls(np.fromiter(messages, object, len(messages)), written, _AS_THEY_ARE)

    @classmethod
    def join(cls, parts: Sequence["Messages"]) -> "Messages":
        records = np.concatenate([part.records for part in parts])
        return cls(records, np.concatenate([part.written for part in parts]), parts[0].opener)

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[Message]:
        return map(self.opener.message, self.records)

    @overload
    def __getitem__(self, rows: int) -> Message: ...
    @overload
    def __getitem__(self, rows: slice | Longs) -> "Messages": ...
    def __getitem__(self, rows: int | slice | Longs) -> "Message | Messages":
        if isinstance(rows, slice | np.ndarray):
            return Messages(self.records[rows], self.written[rows], self.opener)
        return self.opener.message(self.records[rows])

    def values(self) -> list[bytes | None]:
        return list(map(self.opener.value, self.records.tolist()))

    def before(self, offset: int) -> int:
        """How many of a run have a lower offset."""
        if not len(self) or self[0].offset >= offset:
            return 0
        return bisect_left(self, offset, key=attrgetter("offset"))


def runs_of(
    records: Sequence[Any], partitions: Iterable[Any], timestamps: Iterable[int], opener: Opener
) -> list[Messages]:
    """One for each partition. `timestamps` are Kafka's, in milliseconds, and a producer may give any."""
    written = 1000 * np.fromiter(timestamps, np.int64, len(records)).clip(-1, FOREVER // 1000)
    messages, numbers = Messages(np.fromiter(records, object, len(records)), written, opener), [*partitions]
    if len(found := dict.fromkeys(numbers)) == 1:
        return [messages]
    column = np.array(numbers)
    return [messages[np.flatnonzero(column == number)] for number in found]
