"""Sets of user numbers or slots (guarded users' indices): compressed bitmaps with an array interface."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, repeat
from typing import Any

import numpy as np
from pyroaring import BitMap

from scheduler.core.arrays import Bools, Ints

#: A set that gets at most this many values is updated value by value, which beats building a bitmap of them.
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

    def members(self) -> Ints:
        return to_numbers(self.bitmap)

    def after(self, value: int, most: int) -> Ints:
        """At most `most` of the members above `value`, in ascending order."""
        first = self.bitmap.rank(value) if value >= 0 else 0
        if not first and len(self) <= most:
            return to_numbers(self.bitmap)
        return to_numbers(self.bitmap[first : first + most])


def add_to_each(sets: Sequence[UserSet], places: Ints, values: Ints) -> Bools:
    """Add `values[i]` to `sets[places[i]]`. `places` must be sorted. Returns which were not there yet."""
    return _for_each(sets, places, values, _add_few, _add_many)


def take_from_each(sets: Sequence[UserSet], places: Ints, values: Ints) -> Bools:
    """Remove `values[i]` from `sets[places[i]]`. `places` must be sorted. Returns which were members."""
    return _for_each(sets, places, values, _take_few, _take_many)


def in_each(sets: Sequence[UserSet], places: Ints, values: Ints) -> Bools:
    """Whether each `values[i]` is in `sets[places[i]]`."""
    bitmaps = [each.bitmap for each in sets]
    pairs = zip(places.tolist(), values.tolist(), strict=True)
    return np.array([value in bitmaps[place] for place, value in pairs], np.bool_)


def _add_few(pairs: Iterable[tuple[Any, int]]) -> list[bool]:
    return [value not in bitmap and not bitmap.add(value) for bitmap, value in pairs]


def _take_few(pairs: Iterable[tuple[Any, int]]) -> list[bool]:
    return [value in bitmap and not bitmap.remove(value) for bitmap, value in pairs]


def _add_many(bitmap: BitMap, values: BitMap) -> BitMap:
    """Add `values` to `bitmap`. Reduces `values` in place to those that were new, and returns it."""
    values -= bitmap
    bitmap |= values  # Only new values: a union allocates room for both operands, even where they overlap.
    return values


def _take_many(bitmap: BitMap, values: BitMap) -> BitMap:
    """Remove `values` from `bitmap`. Reduces `values` in place to those that were there, and returns it."""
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
    """Update each set with `few`, or `many` for over `_FEW` values. Returns which values took effect."""
    counts = np.bincount(places, minlength=len(sets))
    changed, is_few, starts = np.zeros(len(values), np.bool_), counts <= _FEW, counts.cumsum() - counts
    rows = np.repeat(is_few, counts)
    bitmaps = chain.from_iterable(map(repeat, [each.bitmap for each in sets], (counts * is_few).tolist()))
    changed[rows] = np.frombuffer(bytes(few(zip(bitmaps, values[rows].tolist(), strict=True))), np.bool_)
    for place in np.flatnonzero(~is_few).tolist():
        unique, first = np.unique(values[starts[place] : starts[place] + counts[place]], return_index=True)
        difference = to_numbers(many(sets[place].bitmap, to_bitmap(unique)))
        changed[starts[place] + first[unique.searchsorted(difference)]] = True
    return changed


def to_bitmap(values: Ints) -> BitMap:
    return BitMap(array("I", values.astype(np.int32, copy=False).tobytes()), optimize=False)


def to_numbers(bitmap: BitMap) -> Ints:
    return np.frombuffer(bitmap.to_array(), np.int32)
