"""The path weights of all claims, in a form that one numba loop can read across.

Each claim has a sparse *column*, with a row for each slot (a guarded user's index) that it is pending for.
Updates go by claim, but policies decide by user, so `estimates` transposes one cache-sized *block* of slots
at a time, and no users-by-claims table ever exists. A *pair* is a user and a claim. A *floor* is a minimum
risk of exposure, converted to an expected number of exposures.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.typed import List
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Doubles, Ints, batches, inner, kernel, with_room
from scheduler.core.limits import Limits
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.paths.blocks import Block, gather
from scheduler.core.planning.paths.curves import Curves
from scheduler.core.slices import Sliced

_SLOTS, _HAZARD = numba.int32[::1], numba.float32[:, ::1]
#: The least decay factor, so that a very old claim causes no division by zero.
_MIN_DECAY = 1e-200
#: The policy runs on a whole block in one slice, which this keeps short.
_MAX_SLOTS_PER_BLOCK = 1 << 16
#: Prefilters multiply a floor by this, so that their different rounding cannot drop a pair that reaches it.
MARGIN = 0.999

_HEADER = np.dtype(
    [
        # The claim's serial number (lower is older), and its first sharer.
        ("serial", np.int64),
        ("origin", np.int64),
        # Shares up to tick `base` were added in one step. The stored weights are decayed to tick `as_of`.
        ("base", np.int64),
        ("as_of", np.int64),
        # The number of rows, and the highest expected exposures of any row at `as_of`.
        ("size", np.int64),
        ("highest", np.float64),
        # Whether a graph edit has left rows wrong or missing. Any such row is too unlikely to be scheduled.
        ("outdated", np.bool_),
    ],
    align=True,
)


class Columns(NamedTuple):
    """By claim number: its pending slots, ascending, their (hops, rows) path weights, and its header."""

    slots: Any
    hazards: Any
    headers: NDArray[Any]


@dataclass(frozen=True)
class View:
    """The columns that may have a pair at or above a minimum risk at one tick, oldest claim first."""

    numbers: Ints
    #: By column, the factor by which its weights have decayed since they were computed.
    decay: Doubles
    floor: float
    slots_per_block: int


class SlotWeights(NamedTuple):
    """A copy of one slot's weights, from which to predict its estimates if no share follows."""

    slot: int
    curves: Curves
    headers: NDArray[Any]
    #: (hops, columns). Each column's weights are decayed to the `as_of` tick in its header.
    weights: Doubles

    def estimates(self, tick: int, floor: float, wanted: Bools) -> Estimates:
        """Exactly what `WeightTable.estimates` would give, but with claims numbered within this copy."""
        places, decay = _columns_above(self.headers, self.curves.retention, tick, 0.0)
        weights, exposures = self.weights[:, places], np.zeros(len(places))
        for row, asymptote in zip(weights, self.curves.asymptote, strict=True):
            exposures += row * (decay * asymptote)
        pairs = wanted[places] & (exposures >= floor)
        faded = np.ascontiguousarray((weights * decay)[:, pairs])
        slots = np.full(np.count_nonzero(pairs), self.slot, np.int32)
        return Estimates.of(slots, places[pairs], *self.curves.estimate(faded))


class WeightTable:
    def __init__(self, curves: Curves, limits: Limits) -> None:
        self._curves, self._limits = curves, limits
        self.columns = Columns(*_new_lists(), np.zeros(0, _HEADER))

    def grow(self, count: int) -> None:
        if count > len(self.columns.headers):
            self.columns = self.columns._replace(headers=with_room(self.columns.headers, count))
            _append_empty_columns(*self.columns[:2], len(self.columns.headers), len(self._curves.asymptote))

    def view(self, tick: int, floor: float, slot_count: int) -> View:
        headers = self.columns.headers
        numbers, decay = _columns_above(headers, self._curves.retention, tick, MARGIN * floor)
        order = np.argsort(headers["serial"][numbers])
        pairs = int(headers["size"][numbers].sum())
        least = self._limits.pairs_per_block_and_claim * len(numbers)
        blocks = 1 + pairs // max(self._limits.pairs_per_block, least)
        return View(numbers[order], decay[order], floor, min(slot_count // blocks + 1, _MAX_SLOTS_PER_BLOCK))

    def estimates(self, view: View, first: int, wanted: Bools) -> Sliced[Estimates]:
        """The pairs at or above the view's floor, for each slot `first + i` with `wanted[i]`."""
        floors, parts, size = np.where(wanted, view.floor, np.inf), [], self._limits.claims_per_slice
        for numbers, decay in zip(batches(view.numbers, size), batches(view.decay, size), strict=True):
            block = Block.of(self.columns.slots, numbers, decay, first, len(wanted))
            slot, claim, weights = gather(*self.columns[:2], block, self._curves.asymptote, floors)
            parts.append((slot, claim, *self._curves.estimate(weights)))
            yield
        return Estimates.of(*map(np.concatenate, zip(*parts, strict=True)))

    def having(self, slot: int, numbers: Ints) -> Ints:
        """Those of these claims' numbers whose columns have a row for the slot."""
        block = Block.of(self.columns.slots, numbers, np.ones(len(numbers)), slot, 1)
        return numbers.compress(block.stops > block.starts)

    def copy_slot(self, slot: int, numbers: Ints) -> SlotWeights:
        """Copy one slot's weights for the claims in `numbers`. Each of their columns must have the slot."""
        block = Block.of(self.columns.slots, numbers, np.ones(len(numbers)), slot, 1)
        *_, weights = gather(*self.columns[:2], block, self._curves.asymptote, np.zeros(1))
        return SlotWeights(slot, self._curves, self.columns.headers[numbers], weights)


@inner
def decay_at(column: Any, retention: float, tick: int) -> float:
    """The factor by which a column's weights have decayed by `tick`. `column` is its header."""
    return max(math.pow(retention, float(tick - column["as_of"])), _MIN_DECAY)


@kernel
def _columns_above(headers: NDArray[Any], retention: float, tick: int, floor: float) -> tuple[Ints, Doubles]:
    """The numbers and decay factors of the columns with a row whose exposures reach `floor` at `tick`."""
    numbers, decay, count = np.empty(len(headers), np.int32), np.empty(len(headers)), 0
    for number in range(len(headers)):
        column = headers[number]
        if column["size"] and column["highest"] >= floor:
            numbers[count], decay[count] = number, decay_at(column, retention, tick)
            count += decay[count] * column["highest"] >= floor
    return numbers[:count], decay[:count]


# numba compiles a typed list's methods anew in every process, whereas these kernels are cached on disk.
@kernel
def _new_lists() -> tuple[Any, Any]:
    return List.empty_list(_SLOTS), List.empty_list(_HAZARD)


@kernel
def _append_empty_columns(all_slots: Any, all_hazards: Any, count: int, hops: int) -> None:
    slots, hazard = np.zeros(0, np.int32), np.zeros((hops, 0), np.float32)
    while len(all_slots) < count:
        all_slots.append(slots)
        all_hazards.append(hazard)
