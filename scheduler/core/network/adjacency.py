"""Editable adjacency lists, as plain arrays that kernels (numba-compiled loops) can read and write.

A *row* is one node's sorted list of targets. An *entry* is one (row, target) pair, and its *place* is its
index in `Rows.target`.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import (
    NO_INTS,
    Bools,
    Floats,
    Ints,
    Longs,
    as_array,
    inner,
    kernel,
    new_list,
    ranges,
    with_room,
)

NO_WEIGHTS: Floats = np.zeros(0, np.float32)
ABSENT = -1


class Rows(NamedTuple):
    """Row `r` is `target[start[r] : end[r]]`, ascending. `weight` is parallel to `target`, or empty."""

    start: Ints
    end: Ints
    target: Ints
    weight: Floats


class Adjacency:
    """Compressed sparse rows with spare room. A row that outgrows its room moves to the end of the arrays.

    Full arrays are compacted into new ones. The arrays given may be shared, so the first edit copies them.
    """

    def __init__(self, indptr: Ints, target: Ints, weight: Floats = NO_WEIGHTS) -> None:
        indptr, target = (np.require(array, np.int32, ["C", "W"]) for array in (indptr, target))
        self.rows = Rows(indptr[:-1], indptr[1:], target, weight)
        self._used = len(target)
        #: By row, the index at which its capacity ends. Empty until the first edit.
        self._limit = NO_INTS

    def __getitem__(self, row: int) -> Ints:
        return self.rows.target[self.rows.start[row] : self.rows.end[row]]

    def lengths(self, rows: Ints | slice) -> Ints:
        return self.rows.end[rows] - self.rows.start[rows]

    def entries(self, rows: Ints) -> tuple[Ints, Longs]:
        """Each entry of these rows: its row, and its place in `rows.target`."""
        lengths = self.lengths(rows)
        return np.repeat(rows, lengths), ranges(self.rows.start[rows], lengths)

    def places(self, rows: Ints, targets: Ints) -> Ints:
        """The place of each entry (`rows[i]`, `targets[i]`), or `ABSENT` if there is no such entry."""
        return _places(self.rows, rows, targets)

    def rows_with(self, target: int) -> Ints:
        """The rows that have this target. It searches every row."""
        return _rows_with(self.rows, target)

    def grow(self, count: int) -> None:
        start, end, target, weight = self.rows
        self.rows = Rows(with_room(start, count), with_room(end, count), target, weight)
        if len(self._limit):
            self._limit = with_room(self._limit, count)

    def add_weights(self) -> None:
        """Give every entry a weight, which is NaN for the existing ones."""
        if not len(self.rows.weight):
            self.reserve(NO_INTS)
            self.rows = self.rows._replace(weight=np.full(len(self.rows.target), np.nan, np.float32))

    def reserve(self, rows: Ints) -> None:
        """Make room in each row for as many new entries as it occurs in `rows`. Call before kernels edit."""
        rows = np.sort(rows)
        used = _make_room(self.rows, self._limit, self._used, rows) if len(self._limit) else ABSENT
        if used == ABSENT:
            self.rows, self._limit, used = _compacted(self.rows, rows)
        self._used = used

    def put_all(self, rows: Ints, targets: Ints, weights: Floats = NO_WEIGHTS) -> Bools:
        """Add entries, or set their weights. Returns which were new. Of duplicates, the first one counts."""
        self.reserve(rows[self.places(rows, targets) == ABSENT])
        order = np.argsort(rows.astype(np.int64) << 32 | targets, kind="stable")
        return _merge(self.rows, rows, targets, weights, order)

    def remove_all(self, rows: Ints, targets: Ints) -> None:
        if len(rows):
            self.reserve(NO_INTS)
            _remove_all(self.rows, rows, targets)


@inner
def lower_bound(rows: Rows, row: int, target: int) -> int:
    """The index of the entry in `rows.target`, or at which it would be inserted."""
    low, high = np.int64(rows.start[row]), np.int64(rows.end[row])
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows.target[middle] < target else (low, middle)
    return int(low)


@inner
def find(rows: Rows, row: int, target: int) -> int:
    place = lower_bound(rows, row, target)
    return place if place < rows.end[row] and rows.target[place] == target else ABSENT


@inner
def same_weight(one: float, other: float) -> bool:
    return one == other or (math.isnan(one) and math.isnan(other))


@inner
def put(rows: Rows, row: int, target: int, weight: float) -> bool:
    """Add an entry to a row that has room, or set its weight. Returns whether anything changed."""
    place, end = lower_bound(rows, row, target), rows.end[row]
    if place == end or rows.target[place] != target:
        _shift(rows, place, end, 1)
        rows.target[place], rows.end[row] = target, end + 1
    elif not len(rows.weight) or same_weight(rows.weight[place], weight):
        return False
    if len(rows.weight):
        rows.weight[place] = weight
    return True


@inner
def remove(rows: Rows, row: int, target: int) -> bool:
    """Remove an entry. Returns whether it was there."""
    place = find(rows, row, target)
    if place != ABSENT:
        _shift(rows, place + 1, rows.end[row], -1)
        rows.end[row] -= 1
    return place != ABSENT


@inner
def _shift(rows: Rows, start: int, stop: int, by: int) -> None:
    for step in range(stop - start):
        source = stop - 1 - step if by > 0 else start + step
        rows.target[np.uint32(source + by)] = rows.target[np.uint32(source)]
        if len(rows.weight):
            rows.weight[np.uint32(source + by)] = rows.weight[np.uint32(source)]


@kernel
def _places(rows: Rows, row_of: Ints, targets: Ints) -> Ints:
    places = np.empty(len(row_of), np.int32)
    for entry, row in enumerate(row_of):
        places[entry] = find(rows, row, targets[entry])
    return places


@kernel
def _rows_with(rows: Rows, target: int) -> Ints:
    found = new_list()
    for row in range(len(rows.start)):
        if rows.start[row] < rows.end[row] and find(rows, row, target) != ABSENT:
            found.append(np.int32(row))
    return as_array(found)


@kernel
def _remove_all(rows: Rows, row_of: Ints, targets: Ints) -> None:
    for entry, row in enumerate(row_of):
        remove(rows, row, targets[entry])


@kernel
def _merge(rows: Rows, row_of: Ints, targets: Ints, weights: Floats, order: Longs) -> Bools:
    """Do `put_all`, given the `order` that sorts the entries. Rows fill backwards, so nothing moves twice."""
    new, last = np.zeros(len(row_of), np.bool_), -1
    for entry in order:
        if last < 0 or row_of[entry] != row_of[last] or targets[entry] != targets[last]:
            place, last = find(rows, row_of[entry], targets[entry]), entry
            new[entry] = place == ABSENT
            if place != ABSENT and len(rows.weight):
                rows.weight[place] = weights[entry]
    stop = len(order)
    while stop:
        row, start, waiting = row_of[order[stop - 1]], stop, 0
        while start and row_of[order[start - 1]] == row:
            start -= 1
            waiting += new[order[start]]
        end = rows.end[row] + waiting
        for entry in order[start:stop][::-1]:
            if new[entry]:
                place = lower_bound(rows, row, targets[entry])
                _shift(rows, place, rows.end[row], waiting)
                waiting -= 1
                rows.target[place + waiting], rows.end[row] = targets[entry], place
                if len(rows.weight):
                    rows.weight[place + waiting] = weights[entry]
        rows.end[row], stop = end, start
    return new


@kernel
def _make_room(rows: Rows, limit: Ints, used: int, wanted: Ints) -> int:
    """Do `reserve` for the sorted `wanted`, by moving rows. Returns the new `used`, or `ABSENT` if full."""
    more = 0
    for place, row in enumerate(wanted):
        more += 1
        if place + 1 < len(wanted) and wanted[place + 1] == row:
            continue
        start, end = rows.start[row], rows.end[row]
        if end + more > limit[row]:
            room = (end - start + more) * 5 // 4 + 1
            if used + room > len(rows.target):
                return ABSENT
            _shift(rows, start, end, used - start)
            rows.start[row], rows.end[row], limit[row] = used, used + end - start, used + room
            used += room
        more = 0
    return used


@kernel
def _compacted(rows: Rows, wanted: Ints) -> tuple[Rows, Ints, int]:
    """Repack the rows, with room for an entry per item of `wanted`. Also returns `_limit` and `_used`."""
    limit, start, end, used = np.zeros_like(rows.start), rows.start.copy(), rows.end.copy(), 0
    for row in wanted:
        limit[row] += 1
    for row in range(len(limit)):
        start[row], end[row] = used, used + rows.end[row] - rows.start[row]
        used = limit[row] = limit[row] + end[row]
    size = used + used // 3 + len(limit) // 4 + 64
    target, weight = np.zeros(size, np.int32), np.zeros(size if len(rows.weight) else 0, np.float32)
    for row in range(len(limit)):
        for step in range(end[row] - start[row]):
            target[start[row] + step] = rows.target[rows.start[row] + step]
            if len(weight):
                weight[start[row] + step] = rows.weight[rows.start[row] + step]
    return Rows(start, end, target, weight), limit, used
