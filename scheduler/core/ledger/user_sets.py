"""A set of user numbers or slots, as a compressed bitmap that takes and gives arrays."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, pairwise, repeat
from typing import Any

import numpy as np
from pyroaring import BitMap

from scheduler.core.arrays import Bools, Ints, Longs, kernel

#: Up to this many values are quicker to look up one by one.
_FEW = 256


class UserSet:
    __slots__ = ("bitmap",)

    def __init__(self) -> None:
        self.bitmap = BitMap()

    def __len__(self) -> int:
        return len(self.bitmap)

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


def add_to_each(sets: Sequence[UserSet], places: Ints, values: Ints) -> Bools:
    """Add each value to `sets[places[i]]`. The places ascend.

    Returns which were new. A value that is repeated is new only the first time.
    """
    return _for_each(sets, places, values, _add_few, _add_many)


def take_from_each(sets: Sequence[UserSet], places: Ints, values: Ints) -> Bools:
    """The same, but it removes them, and returns which were members."""
    return _for_each(sets, places, values, _take_few, _take_many)


def _add_few(pairs: Iterable[tuple[Any, int]]) -> list[bool]:
    return [value not in bitmap and not bitmap.add(value) for bitmap, value in pairs]


def _take_few(pairs: Iterable[tuple[Any, int]]) -> list[bool]:
    return [value in bitmap and not bitmap.remove(value) for bitmap, value in pairs]


def _add_many(bitmap: BitMap, values: BitMap) -> BitMap:
    values -= bitmap
    bitmap |= values  # A union makes room for both sides, even where they are the same.
    return values


def _take_many(bitmap: BitMap, values: BitMap) -> BitMap:
    values &= bitmap
    bitmap -= values
    if len(values) > len(bitmap):
        bitmap.shrink_to_fit()
    return values


def _for_each(
    sets: Sequence[UserSet],
    places: Ints,
    values: Ints,
    few: Callable[[Iterable[tuple[BitMap, int]]], list[bool]],
    many: Callable[[BitMap, BitMap], BitMap],
) -> Bools:
    """A run of events has a few values for each of many claims. Those go in one pass, with no arrays."""
    counts = np.bincount(places, minlength=len(sets))
    result, is_few = np.empty(len(values), np.bool_), counts <= _FEW
    rows = np.repeat(is_few, counts)
    bitmaps = chain.from_iterable(map(repeat, [each.bitmap for each in sets], (counts * is_few).tolist()))
    result[rows] = np.frombuffer(bytes(few(zip(bitmaps, values[rows].tolist(), strict=True))), np.bool_)
    if len(crowded := np.flatnonzero(~is_few)):
        values, bounds = values[~rows], np.append(0, counts[crowded].cumsum())
        given, changed, ends = array("I", values.tobytes()), array("I"), [0]
        for place, (start, stop) in zip(crowded.tolist(), pairwise(bounds.tolist()), strict=True):
            changed += many(sets[place].bitmap, BitMap(given[start:stop], optimize=False)).to_array()
            ends.append(len(changed))
        result[~rows] = _first_of(values, bounds, np.frombuffer(changed, np.int32), np.array(ends))
    return result


def to_bitmap(values: Ints) -> BitMap:
    return BitMap(array("I", values.astype(np.int32, copy=False).tobytes()), optimize=False)


def to_numbers(bitmap: BitMap) -> Ints:
    return np.frombuffer(bitmap.to_array(), np.int32)


@kernel
def _first_of(values: Ints, bounds: Longs, wanted: Ints, ends: Longs) -> Bools:
    """ShardId by part of both: marks where each of `wanted`, which ascend, first stands in `values`."""
    found, seen = np.zeros(len(values), np.bool_), np.zeros(len(wanted), np.bool_)
    for part in range(len(bounds) - 1):
        first, end = ends[part], ends[part + 1]
        place = first
        for row in range(bounds[part], bounds[part + 1]):
            value = values[row]
            # Values often ascend, so the search is needed only if the place after the last one is wrong.
            if (place > first and wanted[place - 1] >= value) or (place < end and wanted[place] < value):
                place = first + np.searchsorted(wanted[first:end], value)
            if place < end and wanted[place] == value:
                found[row], seen[place] = not seen[place], True
                place += 1
    return found
