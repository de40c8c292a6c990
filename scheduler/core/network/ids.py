"""Ids as text at the edge, as consecutive numbers inside.

Arrow's own look-up hashes the whole table on every call, and a `dict` costs two objects an id. This is
an open-addressing index over Arrow's buffers, which costs about twelve bytes an id beyond the text.
"""

import copy

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from scheduler.core.arrays import Bytes, Ints, Longs, Texts, kernel, texts, with_room

UNKNOWN = -1


class IdTable:
    """Distinct ids, numbered from 0 in the order given. Numbers never change."""

    def __init__(self, ids: Texts) -> None:
        offsets, data = _buffers(ids)
        self._offsets = offsets - offsets[0]
        self._data = data[offsets[0] : offsets[-1]].copy()
        self._count = len(ids)
        self._index = _build_index(self._offsets, self._data, self._count)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> str:
        return self._data[self._offsets[number] : self._offsets[number + 1]].tobytes().decode()

    @property
    def column(self) -> Texts:
        """Every id, in the order of its number."""
        return pa.StringArray.from_buffers(self._count, pa.py_buffer(self._offsets), pa.py_buffer(self._data))

    def texts(self, numbers: Ints | Longs) -> Texts:
        return self.column.take(numbers)

    def find(self, ids: Texts) -> Ints:
        """The number of each id, or `UNKNOWN`."""
        return _find(self._index, self._offsets, self._data, *_buffers(ids))

    def number(self, name: str) -> int:
        return int(self.find(texts([name]))[0])

    def add(self, name: str) -> int:
        """Number an id that is not here yet."""
        encoded = np.frombuffer(name.encode(), np.uint8)
        number, start = self._count, int(self._offsets[self._count])
        self._data = with_room(self._data, start + len(encoded))
        self._data[start : start + len(encoded)] = encoded
        self._offsets = with_room(self._offsets, number + 2)
        self._offsets[number + 1] = start + len(encoded)
        self._count += 1
        if 2 * self._count > len(self._index):
            self._index = _build_index(self._offsets, self._data, self._count)
        else:
            _insert(self._index, self._offsets, self._data, number)
        return number

    def copy(self) -> "IdTable":
        return copy.deepcopy(self)


def hashes(ids: Texts) -> NDArray[np.uint32]:
    """A hash of each id that is the same on every machine. Shards depend on it: it must never change."""
    return _hashes(*_buffers(ids))


def _buffers(ids: Texts) -> tuple[Ints, Bytes]:
    """Arrow's offsets and bytes, always read-only so that each kernel is compiled for one type."""
    _, offset_buffer, data_buffer = ids.buffers()
    if len(ids):
        offsets = np.frombuffer(offset_buffer, np.int32)[ids.offset : ids.offset + len(ids) + 1]
    else:
        offsets = np.zeros(1, np.int32)
    data = np.frombuffer(data_buffer or b"", np.uint8)
    offsets.flags.writeable = data.flags.writeable = False
    return offsets, data


@kernel
def _hash(data: Bytes, start: int, stop: int) -> np.int64:
    """64-bit FNV-1a, mixed by one round of xor-shift and multiply; the upper half."""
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
def _insert(index: Ints, offsets: Ints, data: Bytes, number: int) -> None:
    mask = len(index) - 1
    cell = _hash(data, offsets[number], offsets[number + 1]) & mask
    while index[cell] != UNKNOWN:
        cell = (cell + 1) & mask
    index[cell] = number


def _build_index(offsets: Ints, data: Bytes, count: int) -> Ints:
    index = np.full(2 << count.bit_length(), UNKNOWN, np.int32)
    _insert_all(index, offsets, data, count)
    return index


@kernel
def _insert_all(index: Ints, offsets: Ints, data: Bytes, count: int) -> None:
    for number in range(count):
        _insert(index, offsets, data, number)


@kernel
def _equal(left: Bytes, left_start: int, right: Bytes, right_start: int, length: int) -> bool:
    same = 0
    while same < length and left[left_start + same] == right[right_start + same]:
        same += 1
    return same == length


@kernel
def _find(index: Ints, offsets: Ints, data: Bytes, wanted_offsets: Ints, wanted: Bytes) -> Ints:
    mask = len(index) - 1
    result = np.empty(len(wanted_offsets) - 1, np.int32)
    for row in range(len(result)):
        start, length = wanted_offsets[row], wanted_offsets[row + 1] - wanted_offsets[row]
        cell = _hash(wanted, start, start + length) & mask
        while index[cell] != UNKNOWN:
            first, stop = offsets[index[cell]], offsets[index[cell] + 1]
            if stop - first == length and _equal(data, first, wanted, start, length):
                break
            cell = (cell + 1) & mask
        result[row] = index[cell]
    return result
