"""A set of user numbers or slots, as a compressed bitmap that takes and gives arrays."""

from array import array
from collections.abc import Callable, Sequence
from itertools import chain, repeat
from typing import Any

import numpy as np
from pyroaring import BitMap

from scheduler.core.arrays import Bools, Ints, Longs, kernel

#: Up to this many values are quicker to look up one by one.
_FEW = 512


class UserSet:
    __slots__ = ("bitmap",)

    def __init__(self) -> None:
        self.bitmap = BitMap()

    def __len__(self) -> int:
        return len(self.bitmap)

    def add(self, values: Ints) -> Bools:
        """Returns which of them were new. A value that is repeated is new only the first time."""
        new = to_bitmap(values) - self.bitmap
        self.bitmap |= new  # A union makes room for both sides, even where they are the same.
        return _first_of(values, to_numbers(new))

    def take(self, values: Ints) -> Bools:
        """Remove them. Returns which were members; a value that is repeated was one only the first time."""
        members = to_bitmap(values) & self.bitmap
        self.bitmap -= members
        if len(members) > len(self.bitmap):
            self.bitmap.shrink_to_fit()
        return _first_of(values, to_numbers(members))

    def update(self, values: Ints) -> None:
        self.bitmap |= to_bitmap(np.sort(values))

    def discard(self, values: Ints) -> None:
        self.bitmap -= to_bitmap(values)

    def after(self, value: int, most: int) -> Ints:
        """The next members, ascending."""
        first = self.bitmap.rank(value) if value >= 0 else 0
        return (
            self.values()
            if not first and len(self) <= most
            else to_numbers(self.bitmap[first : first + most])
        )

    def values(self) -> Ints:
        """Ascending."""
        return to_numbers(self.bitmap)


def add_to_each(sets: Sequence[UserSet], counts: Longs, values: Ints) -> Bools:
    """`UserSet.add`, where the first `counts[0]` values are for `sets[0]`, and so on."""
    return _for_each(sets, counts, values, UserSet.add, _add_one)


def take_from_each(sets: Sequence[UserSet], counts: Longs, values: Ints) -> Bools:
    """The same for `UserSet.take`."""
    return _for_each(sets, counts, values, UserSet.take, _take_one)


def _add_one(bitmap: Any, value: int) -> bool:
    return value not in bitmap and not bitmap.add(value)


def _take_one(bitmap: Any, value: int) -> bool:
    return value in bitmap and not bitmap.remove(value)


def _for_each(
    sets: Sequence[UserSet],
    counts: Longs,
    values: Ints,
    many: Callable[[UserSet, Ints], Bools],
    one: Callable[[BitMap, int], bool],
) -> Bools:
    """A run of events has a few values for each of many claims. Those go in one pass, with no arrays."""
    result, is_few, ends = np.empty(len(values), np.bool_), counts <= _FEW, np.cumsum(counts)
    rows = np.repeat(is_few, counts)
    bitmaps = chain.from_iterable(map(repeat, [each.bitmap for each in sets], (counts * is_few).tolist()))
    result[rows] = np.fromiter(map(one, bitmaps, values[rows].tolist()), np.bool_)
    for place in np.flatnonzero(~is_few).tolist():
        part = slice(ends[place] - counts[place], ends[place])
        result[part] = many(sets[place], values[part])
    return result


def to_bitmap(values: Ints) -> BitMap:
    return BitMap(array("I", values.astype(np.int32, copy=False).tobytes()), optimize=False)


def to_numbers(bitmap: BitMap) -> Ints:
    return np.frombuffer(bitmap.to_array(), np.int32)


@kernel
def _first_of(values: Ints, wanted: Ints) -> Bools:
    """Marks where each of `wanted`, which ascend, first stands in `values`."""
    found, seen, place = np.zeros(len(values), np.bool_), np.zeros(len(wanted), np.bool_), 0
    for row, value in enumerate(values):
        # Values mostly ascend, so the search is needed only if the place after the last one is wrong.
        if (place and wanted[place - 1] >= value) or (place < len(wanted) and wanted[place] < value):
            place = int(np.searchsorted(wanted, value))
        if place < len(wanted) and wanted[place] == value:
            found[row], seen[place] = not seen[place], True
            place += 1
    return found
