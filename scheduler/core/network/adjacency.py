"""Sparse rows that can be edited one entry at a time and still be read by a kernel as plain arrays."""

from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Floats, Ints, with_room

NO_WEIGHTS: Floats = np.zeros(0, np.float32)


class Rows(NamedTuple):
    """Row `r` is `target[start[r] : end[r]]`, ascending. `weight` is parallel to `target`, or empty."""

    start: Ints
    end: Ints
    target: Ints
    weight: Floats


class Adjacency:
    """CSR with slack: a row that outgrows its place moves to the end, with room to spare.

    The arrays given may belong to others. They are copied at the first edit.
    """

    def __init__(self, indptr: Ints, target: Ints, weight: Floats = NO_WEIGHTS) -> None:
        indptr, target = (np.require(array, np.int32, ["C", "W"]) for array in (indptr, target))
        self.rows = Rows(indptr[:-1], indptr[1:], target, weight)
        self._weighted = weight is not NO_WEIGHTS
        self._used = len(target)
        #: Where each row's room ends; None until the first edit.
        self._limit: Ints | None = None

    def __getitem__(self, row: int) -> Ints:
        return self.rows.target[self.rows.start[row] : self.rows.end[row]]

    def find(self, row: int, target: int) -> int | None:
        """The entry's place in `rows.target`."""
        place = self._place(row, target)
        return place if place < self.rows.end[row] and self.rows.target[place] == target else None

    def grow(self, count: int) -> None:
        """Make sure of `count` rows."""
        self._limit = with_room(self._own(), count)
        self.rows = self.rows._replace(
            start=with_room(self.rows.start, count), end=with_room(self.rows.end, count)
        )

    def put(self, row: int, target: int, weight: float = 0.0) -> bool:
        """Add an entry or set its weight. Returns whether anything changed."""
        place = self.find(row, target)
        if place is not None and (not self._weighted or self.rows.weight[place] == np.float32(weight)):
            return False
        limit = self._own()
        if place is None:
            if self.rows.end[row] == limit[row]:
                limit[row] = self._move(row)
            place, end = self._place(row, target), self.rows.end[row]
            for column in self._columns():
                column[place + 1 : end + 1] = column[place:end]
            self.rows.target[place] = target
            self.rows.end[row] += 1
        if self._weighted:
            self.rows.weight[place] = weight
        return True

    def remove(self, row: int, target: int) -> bool:
        """Returns whether the entry was there."""
        place = self.find(row, target)
        if place is None:
            return False
        self._own()
        end = self.rows.end[row]
        for column in self._columns():
            column[place : end - 1] = column[place + 1 : end]
        self.rows.end[row] -= 1
        return True

    def _place(self, row: int, target: int) -> int:
        return int(self.rows.start[row] + self[row].searchsorted(np.int32(target)))

    def _columns(self) -> list[Ints | Floats]:
        return [self.rows.target, self.rows.weight] if self._weighted else [self.rows.target]

    def _own(self) -> Ints:
        if self._limit is None:
            start, end, target, weight = self.rows
            self.rows = Rows(start.copy(), end.copy(), target.copy(), weight.copy())
            self._limit = end.copy()
        return self._limit

    def _move(self, row: int) -> int:
        """Give a full row a larger place. Returns where that ends."""
        start, end = int(self.rows.start[row]), int(self.rows.end[row])
        size, new_start = end - start, self._used
        self._used += size + size // 2 + 2
        weight = with_room(self.rows.weight, self._used) if self._weighted else NO_WEIGHTS
        self.rows = self.rows._replace(target=with_room(self.rows.target, self._used), weight=weight)
        for column in self._columns():
            column[new_start : new_start + size] = column[start:end]
        self.rows.start[row], self.rows.end[row] = new_start, new_start + size
        return self._used
