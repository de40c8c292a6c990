"""A set of user numbers or slots whose size follows its contents.

It is a hash table while it is small, and a bitmap once a bitmap would be smaller. So ten thousand small
claims cost bytes each, and one that reached everybody costs a bit a user.
"""

import numpy as np

from scheduler.core.arrays import Bools, Ints, kernel, with_room

_FREE = -1


class Members:
    __slots__ = ("_count", "cells", "dense")

    def __init__(self) -> None:
        self.cells: Ints = np.full(4, _FREE, np.int32)
        self.dense = False
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def add(self, values: Ints, universe: int) -> Bools:
        """Add numbers below `universe`, in order. Returns which of them were new at their turn."""
        words, needed = universe // 32 + 1, (self._count + len(values)) * 4 // 3 + 1
        if self.dense:
            self.cells = with_room(self.cells, words)
        elif needed > len(self.cells):
            old, size = self.values(), 1 << needed.bit_length()
            self.dense = size >= words
            self.cells = np.zeros(words, np.int32) if self.dense else np.full(size, _FREE, np.int32)
            _add(self.cells, self.dense, old)
        new = _add(self.cells, self.dense, values)
        self._count += int(np.count_nonzero(new))
        return new

    def has(self, values: Ints) -> Bools:
        return _has(self.cells, self.dense, values)

    def values(self) -> Ints:
        """Ascending."""
        if self.dense:
            return np.flatnonzero(np.unpackbits(self.cells.view(np.uint8), bitorder="little")).astype(
                np.int32
            )
        return np.sort(self.cells[self.cells != _FREE])


@kernel
def _probe(cells: Ints, value: int) -> int:
    """The cell that holds `value`, or the free one where it belongs."""
    mask = len(cells) - 1
    cell = (value * 0x9E3779B1 >> 16) & mask
    while cells[cell] != value and cells[cell] != _FREE:
        cell = (cell + 1) & mask
    return cell


@kernel
def _add(cells: Ints, dense: bool, values: Ints) -> Bools:
    new = np.empty(len(values), np.bool_)
    for place, value in enumerate(values):
        if dense:
            new[place] = cells[value >> 5] >> (value & 31) & 1 == 0
            cells[value >> 5] |= 1 << (value & 31)
        else:
            cell = _probe(cells, value)
            new[place] = cells[cell] == _FREE
            cells[cell] = value
    return new


@kernel
def _has(cells: Ints, dense: bool, values: Ints) -> Bools:
    found = np.empty(len(values), np.bool_)
    for place, value in enumerate(values):
        if dense:
            found[place] = value >> 5 < len(cells) and cells[value >> 5] >> (value & 31) & 1 == 1
        else:
            found[place] = cells[_probe(cells, value)] != _FREE
    return found
