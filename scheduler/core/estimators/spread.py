"""The sparse product behind the `hazard` estimator: lambda_h = x H^h A, for one claim.

H holds each edge's hazard, A the edges into guarded users, and x the sharers. Every sum runs over users
in ascending order, so a slot gets the same bits whichever other slots share its engine.
"""

from typing import NamedTuple

import numpy as np

from scheduler.core.adjacency import Rows
from scheduler.core.arrays import Bools, Bytes, Doubles, Floats, Ints, kernel
from scheduler.core.members import Members
from scheduler.core.network import Network

#: Stands for "in reach" where the true weight is 0 or would underflow.
_TRACE = np.float32(1e-30)
#: Accumulators are dense, and flag each run of 2^4 cells that they touch: a cache line. Reading the
#: flagged runs back gives a sorted result without a sort, and without a pass over every user.
_RUN_BITS = 4
_RUN = 1 << _RUN_BITS


class Column(NamedTuple):
    """A claim's pending slots, ascending, and lambda_1..lambda_(horizon-1) for each: (slots, hops)."""

    slots: Ints
    hazard: Floats

    @classmethod
    def empty(cls, hops: int) -> "Column":
        return cls(np.zeros(0, np.int32), np.zeros((0, hops), np.float32))

    def without(self, settled: Members, ever: Doubles) -> tuple["Column", float]:
        """The rows of the other slots, and a bound on the exposures that any of them expects."""
        slots, hazard, most = _without(self.slots, self.hazard, settled.has(self.slots), ever)
        return Column(slots, hazard), most


class Spreader:
    """Owns the accumulators, which are all zero between calls. For one thread at a time."""

    def __init__(self, hops: int) -> None:
        self._by_user: Floats = np.zeros(0, np.float32)
        self._by_slot: Floats = np.zeros((hops, 0), np.float32)
        self._user_flags = self._slot_flags = np.zeros(0, np.uint8)

    def add(self, network: Network, column: Column, kept: float, users: Ints, weights: Floats) -> Column:
        """`kept` times the column, plus what these sharers add. `users` must ascend."""
        if len(self._by_user) < len(network.names) or self._by_slot.shape[1] < network.slot_count:
            self._user_flags = np.zeros(len(network.names) // _RUN + 64, np.uint8)
            self._slot_flags = np.zeros(network.slot_count // _RUN + 64, np.uint8)
            self._by_user = np.zeros(len(self._user_flags) * _RUN, np.float32)
            self._by_slot = np.zeros((len(self._by_slot), len(self._slot_flags) * _RUN), np.float32)
        for plane in self._by_slot:
            _push(network.followers.rows, users, weights, self._by_user, self._user_flags)
            users, reached = _drain(self._by_user[np.newaxis], self._user_flags)
            weights = reached.ravel()
            _push(network.audience.rows, users, weights, plane, self._slot_flags)
        _pour(column.slots, column.hazard, np.float32(kept), self._by_slot, self._slot_flags)
        return Column(*_drain(self._by_slot, self._slot_flags))


@kernel
def _push(rows: Rows, users: Ints, weights: Floats, sums: Floats, flags: Bytes) -> None:
    start, end, targets, hazards = rows
    weighted = len(hazards) > 0
    for place, user in enumerate(users):
        weight = weights[place]
        # Unsigned indices spare the loop a test for counting from the end.
        for edge in range(np.uint32(start[user]), np.uint32(end[user])):
            target = np.uint32(targets[edge])
            sums[target] += max(weight * hazards[edge], _TRACE) if weighted else weight
            flags[target >> np.uint32(_RUN_BITS)] = 1


@kernel
def _pour(slots: Ints, hazard: Floats, kept: np.float32, sums: Floats, flags: Bytes) -> None:
    for hop in range(len(sums)):
        for place, slot in enumerate(slots):
            sums[hop, np.uint32(slot)] += max(hazard[place, hop] * kept, _TRACE)
            flags[np.uint32(slot >> _RUN_BITS)] = 1


@kernel
def _drain(sums: Floats, flags: Bytes) -> tuple[Ints, Floats]:
    """The cells that are not zero in every plane, and their values. Leaves all zero again."""
    room = 0
    for flag in flags:
        room += flag * _RUN
    cells, count = np.empty(room, np.int32), 0
    for run in range(len(flags)):
        if flags[run]:
            flags[run] = 0
            for cell in range(run * _RUN, (run + 1) * _RUN):
                touched = sums[0, cell] > 0
                for hop in range(1, len(sums)):
                    touched |= sums[hop, cell] > 0
                cells[count] = cell
                count += touched
    values = np.empty((count, len(sums)), np.float32)
    for hop in range(len(sums)):
        for place in range(count):
            values[place, hop] = sums[hop, np.uint32(cells[place])]
            sums[hop, np.uint32(cells[place])] = 0
    return cells[:count], values


@kernel
def _without(slots: Ints, hazard: Floats, gone: Bools, ever: Doubles) -> tuple[Ints, Floats, float]:
    rows, count = np.empty(len(slots), np.uint32), 0
    for row in range(len(slots)):
        rows[count] = row
        count += not gone[row]
    new_slots, new_hazard, most = np.empty(count, np.int32), np.empty((count, len(ever)), np.float32), 0.0
    for place in range(count):
        new_slots[place] = slots[rows[place]]
    for hop in range(len(ever)):
        highest = np.float32(0)
        for place in range(count):
            new_hazard[place, hop] = hazard[rows[place], hop]
            highest = max(highest, new_hazard[place, hop])
        most += highest * ever[hop]
    return new_slots, new_hazard, most
