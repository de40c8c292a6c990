"""The sparse product behind the `hazard` estimator: lambda_h = x H^h A, for one claim.

H holds each edge's hazard, A the edges into guarded users, and x the sharers. Every sum runs over users
in ascending order, so a slot gets the same bits whichever other slots share its engine.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Bytes, Doubles, Floats, Ints, kernel
from scheduler.core.ledger.user_sets import UserSet
from scheduler.core.network.live_graph import LiveGraph

#: No weight falls below this: it could not be divided by, and subnormal arithmetic is slow.
_TRACE = np.float32(1e-30)
_Bits = NDArray[np.uint64]
_EVERYONE: Bytes = np.zeros(0, np.uint8)


class ClaimWeights(NamedTuple):
    """A claim's pending slots, ascending, and their lambda_h at [h - 1, row]."""

    slots: Ints
    hazard: Floats

    @classmethod
    def empty(cls, hops: int) -> "ClaimWeights":
        return cls(np.zeros(0, np.int32), np.zeros((hops, 0), np.float32))

    def without(self, settled: UserSet, ever: Doubles) -> tuple["ClaimWeights", float]:
        """The rows of the other slots, and a bound on the exposures that any of them expects."""
        slots, hazard, most = _without(self.slots, self.hazard, settled.has(self.slots), ever)
        return ClaimWeights(slots, hazard), most


class _Sums(NamedTuple):
    """Dense sums at [plane, cell], and a bit for each cell that was touched.

    Reading the bits back gives a sorted result without a sort, and without a pass over every cell.
    """

    values: Floats
    touched: _Bits

    @classmethod
    def of(cls, planes: int, cells: int) -> "_Sums":
        words = cells // 64 + 16
        return cls(np.zeros((planes, 64 * words), np.float32), np.zeros(words, np.uint64))


class PathSummer:
    """Owns the sums, in which no cell is touched between calls. For one thread at a time."""

    def __init__(self, hops: int) -> None:
        self._by_user, self._by_slot = _Sums.of(1, 0), _Sums.of(hops, 0)

    def add(
        self, network: LiveGraph, column: ClaimWeights, kept: float, users: Ints, weights: Floats
    ) -> ClaimWeights:
        """`kept` times the column, plus what these sharers add. `users` must ascend."""
        if self._by_user.values.shape[1] <= len(network.names):
            self._by_user = _Sums.of(1, len(network.names))
        if self._by_slot.values.shape[1] < network.slot_count:
            self._by_slot = _Sums.of(len(column.hazard), network.slot_count)
        by_user, by_slot = self._by_user, self._by_slot
        for hops, plane in enumerate(by_slot.values, 1):
            # After the last hop only the users with an audience matter. In a small shard those are few.
            wanted = network.heard if hops == len(by_slot.values) else _EVERYONE
            _cross(*network.followers.rows, users, weights, wanted, by_user.values[0], by_user.touched)
            users, (weights,) = _drain(*by_user)
            _tell(*network.audience.rows[:3], users, weights, plane, by_slot.touched)
        _pour(*column, np.float32(kept), *by_slot)
        return ClaimWeights(*_drain(*by_slot))


# Indices are made unsigned in these loops, which spares each a test for counting from the end.
@kernel
def _cross(
    start: Ints,
    end: Ints,
    targets: Ints,
    hazards: Floats,
    users: Ints,
    weights: Floats,
    wanted: Bytes,
    sums: Floats,
    touched: _Bits,
) -> None:
    """Times H. A follower whose bit is not in `wanted` goes to a spare cell: faster than a branch."""
    spare = np.uint64(len(sums) - 1)
    for place, user in enumerate(users):
        weight = weights[place]
        for edge in range(np.uint32(start[user]), np.uint32(end[user])):
            cell = np.uint64(targets[edge])
            bit = np.uint64(wanted[cell >> np.uint64(3)] >> (targets[edge] & 7) & 1 if len(wanted) else 1)
            touched[cell >> np.uint64(6)] |= bit << (cell & np.uint64(63))
            sums[spare - bit * (spare - cell)] += max(weight * hazards[edge], _TRACE)


@kernel
def _tell(
    start: Ints, end: Ints, targets: Ints, users: Ints, weights: Floats, sums: Floats, touched: _Bits
) -> None:
    """Times A. Rows are short and far apart, so all are looked up first, and the cache misses overlap."""
    firsts, lasts = np.empty(len(users), np.uint32), np.empty(len(users), np.uint32)
    for place, user in enumerate(users):
        firsts[place], lasts[place] = start[user], end[user]
    for place, weight in enumerate(weights):
        for edge in range(firsts[place], lasts[place]):
            cell = np.uint64(targets[edge])
            sums[cell] += weight
            touched[cell >> np.uint64(6)] |= np.uint64(1) << (cell & np.uint64(63))


@kernel
def _pour(slots: Ints, hazard: Floats, kept: np.float32, sums: Floats, touched: _Bits) -> None:
    for hop in range(len(sums)):
        for row, slot in enumerate(slots):
            sums[hop, np.uint64(slot)] += max(hazard[hop, row] * kept, _TRACE)
    for slot in slots:
        touched[np.uint64(slot >> 6)] |= np.uint64(1) << np.uint64(slot & 63)


@kernel
def _drain(sums: Floats, touched: _Bits) -> tuple[Ints, Floats]:
    """The cells that were touched, and their values. Leaves all zero again."""
    room = 0
    for word in range(len(touched)):
        room += 64 * (touched[word] != 0)
    cells, count = np.empty(room, np.int32), 0
    for word in range(len(touched)):
        bits, touched[word] = touched[word], 0
        while bits:
            cells[count] = 64 * word + np.int64(trailing_zeros(bits))
            count += 1
            bits &= bits - np.uint64(1)
    values = np.empty((len(sums), count), np.float32)
    for plane in range(len(sums)):
        for row in range(count):
            values[plane, row] = sums[plane, np.uint64(cells[row])]
            sums[plane, np.uint64(cells[row])] = 0
    return cells[:count], values


@kernel
def _without(slots: Ints, hazard: Floats, gone: Bools, ever: Doubles) -> tuple[Ints, Floats, float]:
    rows, count = np.empty(len(slots), np.uint32), 0
    for row in range(len(slots)):
        rows[count] = row
        count += not gone[row]
    new_slots, new_hazard, most = np.empty(count, np.int32), np.empty((len(ever), count), np.float32), 0.0
    for row in range(count):
        new_slots[row] = slots[rows[row]]
    for hop in range(len(ever)):
        highest = np.float32(0)
        for row in range(count):
            new_hazard[hop, row] = hazard[hop, rows[row]]
            highest = max(highest, new_hazard[hop, row])
        most += highest * ever[hop]
    return new_slots, new_hazard, most
