"""Interns user ids: they are text in messages, and small integers inside the engine.

Arrow's own look-up hashes the whole table on every call, and a `dict` costs two objects per id. This is
an open-addressing index over plain bytes, which costs about twenty bytes per id beyond the text.
"""

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import (
    NO_INTS,
    Bytes,
    Ints,
    Longs,
    Texts,
    buffers,
    from_buffers,
    inner,
    kernel,
    texts,
    with_room,
)

UNKNOWN = -1
#: The `length` that marks a released number.
_FREE = -1


class _Arena(NamedTuple):
    """The id of number `n` is `length[n]` bytes of `data` from `start[n]`."""

    start: Longs
    length: Ints
    data: Bytes


class IdTable:
    """Distinct ids, numbered from 0 in the order given. An id keeps its number until `release` frees it."""

    def __init__(self, ids: Texts) -> None:
        offsets, data = buffers(ids)
        start = offsets[:-1].astype(np.int64) - offsets[0]
        self._arena = _Arena(start, np.diff(offsets), data[offsets[0] : offsets[-1]].copy())
        self._count, self._used = len(ids), len(self._arena.data)
        self._free = NO_INTS
        self._reindex()

    def __len__(self) -> int:
        """One more than the highest number so far."""
        return self._count

    def __getitem__(self, number: int) -> str:
        start, length, data = self._arena
        return data[start[number] : start[number] + length[number]].tobytes().decode()

    @property
    def column(self) -> Texts:
        """Every id, in the order of its number."""
        return self.texts(np.arange(self._count))

    @property
    def in_use(self) -> int:
        return self._count - len(self._free)

    def numbers(self) -> Ints:
        """The numbers that are in use, ascending."""
        return np.flatnonzero(self._arena.length[: self._count] != _FREE).astype(np.int32)

    def texts(self, numbers: Ints | Longs) -> Texts:
        return from_buffers(*_gather(self._arena, np.array(numbers, np.int32)))

    def strings(self, numbers: Ints | Longs) -> list[str]:
        found: list[str] = self.texts(numbers).to_numpy(zero_copy_only=False).tolist()
        return found

    def find(self, ids: Texts) -> Ints:
        """The number of each id, or `UNKNOWN`."""
        return _find(self._index, self._arena, *buffers(ids))

    def number(self, name: str) -> int:
        return int(self.find(texts([name]))[0])

    def add(self, ids: Texts) -> Ints:
        """Add ids, which must be distinct and new, and return their numbers. Freed numbers are reused."""
        reused, self._free = self._free[: len(ids)], self._free[len(ids) :]
        count = self._count + len(ids) - len(reused)
        numbers = np.concatenate([reused, np.arange(self._count, count, dtype=np.int32)])
        offsets, text = buffers(ids)
        used = self._used + int(offsets[-1] - offsets[0])
        arena = self._reserve(count, used)
        arena.start[numbers] = offsets[:-1] + np.int64(self._used - int(offsets[0]))
        arena.length[numbers] = np.diff(offsets)
        arena.data[self._used : used] = text[offsets[0] : offsets[-1]]
        self._count, self._used = count, used
        if 2 * count > len(self._index):
            self._reindex()
        else:
            _insert(self._index, arena, numbers)
        return numbers

    def release(self, numbers: Ints) -> None:
        """Free these numbers for reuse. It rebuilds the whole table, so release many at a time."""
        self._arena.length[numbers] = _FREE
        self._free = np.concatenate([self._free, numbers])
        offsets, data = _gather(self._arena, np.arange(self._count, dtype=np.int32))
        self._arena, self._used = _Arena(offsets[:-1], self._arena.length, data), len(data)
        self._reindex()

    def places_in(self, ordered: Ints, numbers: Ints) -> Ints:
        """Where to insert each of `numbers` into `ordered`, an array of numbers sorted by their ids."""
        return _bisect(self._arena, ordered, numbers)

    def copy(self) -> "IdTable":
        """A deep copy, with spare capacity for more ids."""
        other = copy.deepcopy(self)
        other._reserve(self._count + 1, self._used + 1)  # noqa: SLF001
        return other

    def _reserve(self, count: int, size: int) -> _Arena:
        start, length, data = self._arena
        self._arena = _Arena(with_room(start, count), with_room(length, count), with_room(data, size))
        return self._arena

    def _reindex(self) -> None:
        self._index = np.full(2 << self._count.bit_length(), UNKNOWN, np.int32)
        _insert(self._index, self._arena, self.numbers())


def hashes(ids: Texts) -> NDArray[np.uint32]:
    """A hash of each id that is the same on every machine. Shards depend on it: it must never change."""
    return _hashes(*buffers(ids))


@inner
def _hash(data: Bytes, start: int, stop: int) -> np.int64:
    """The upper half of 64-bit FNV-1a, after one round of xor-shift and multiply."""
    value = np.uint64(0xCBF29CE484222325)
    for position in range(start, stop):
        value = (value ^ np.uint64(data[position])) * np.uint64(0x100000001B3)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(value >> np.uint64(32))


@kernel
def _hashes(offsets: Ints, data: Bytes) -> NDArray[np.uint32]:
    result = np.empty(len(offsets) - 1, np.uint32)
    for row in range(len(result)):
        result[row] = _hash(data, offsets[row], offsets[row + 1])
    return result


@kernel
def _insert(index: Ints, arena: _Arena, numbers: Ints) -> None:
    mask = len(index) - 1
    for number in numbers:
        cell = _hash(arena.data, arena.start[number], arena.start[number] + arena.length[number]) & mask
        while index[cell] != UNKNOWN:
            cell = (cell + 1) & mask
        index[cell] = number


@inner
def _compare(arena: _Arena, number: int, other: Bytes, start: int, length: int) -> int:
    """Compare the id of `number` with `other[start : start + length]`: negative if less, 0 if equal."""
    offset = arena.start[number]
    for step in range(min(arena.length[number], length)):
        if arena.data[offset + step] != other[start + step]:
            return -1 if arena.data[offset + step] < other[start + step] else 1
    return int(arena.length[number] - length)


@kernel
def _find(index: Ints, arena: _Arena, offsets: Ints, wanted: Bytes) -> Ints:
    mask = len(index) - 1
    result = np.empty(len(offsets) - 1, np.int32)
    for row in range(len(result)):  # `result` first holds the cell at which each probe starts.
        result[row] = _hash(wanted, offsets[row], offsets[row + 1]) & mask
    for row in range(len(result)):
        start, length, cell = offsets[row], offsets[row + 1] - offsets[row], result[row]
        while index[cell] != UNKNOWN and _compare(arena, index[cell], wanted, start, length):
            cell = (cell + 1) & mask
        result[row] = index[cell]
    return result


@kernel
def _bisect(arena: _Arena, ordered: Ints, numbers: Ints) -> Ints:
    places = np.empty(len(numbers), np.int32)
    for row, number in enumerate(numbers):
        low, high, start, length = 0, len(ordered), arena.start[number], arena.length[number]
        while low < high:
            middle = (low + high) // 2
            before = _compare(arena, ordered[middle], arena.data, start, length) < 0
            low, high = (middle + 1, high) if before else (low, middle)
        places[row] = low
    return places


@kernel
def _gather(arena: _Arena, numbers: Ints) -> tuple[Longs, Bytes]:
    offsets = np.zeros(len(numbers) + 1, np.int64)
    for row, number in enumerate(numbers):
        offsets[row + 1] = offsets[row] + max(arena.length[number], 0)
    data = np.empty(offsets[-1], np.uint8)
    starts = arena.start[numbers]
    for row, start in enumerate(starts):
        for step in range(offsets[row + 1] - offsets[row]):
            data[np.uint64(offsets[row] + step)] = arena.data[np.uint64(start + step)]
    return offsets, data
