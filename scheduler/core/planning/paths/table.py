"""Every claim's weights, one column a claim, kept where one kernel can read across them all.

Estimates are updated a claim at a time, and policies decide a user at a time. `estimates` turns the one
into the other for a block of slots that fits the cache, so no users-by-claims table ever exists.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.typed import List
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Doubles, Ints, inner, kernel, with_room
from scheduler.core.limits import Limits
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.paths.blocks import Block, gather
from scheduler.core.planning.paths.curves import Curves

_SLOTS, _HAZARD = numba.int32[::1], numba.float32[:, ::1]
#: Keeps a long-faded claim from dividing by zero.
_FAINTEST = 1e-200
#: A sum that is only compared with a floor may have been taken in another order than a pair's will be.
MARGIN = 0.999

_FACTS = np.dtype(
    [
        # The claim's own.
        ("serial", np.int64),
        ("origin", np.int64),
        # The tick of the column's first step, and of its last, at which its weights hold.
        ("base", np.int64),
        ("as_of", np.int64),
        # How many rows it has, and the most exposures that one of them expects.
        ("size", np.int64),
        ("most", np.float64),
        # Whether an edit of the graph has left rows wrong or missing. None of them is likely enough to
        # schedule.
        ("outdated", np.bool_),
    ],
    align=True,
)


class Columns(NamedTuple):
    """By claim number: its pending slots, ascending; their lambda_h at [h - 1, row]; and its `_FACTS`."""

    slots: Any
    hazards: Any
    facts: NDArray[Any]


@dataclass(frozen=True)
class View:
    """The columns that can hold a pair of some least risk at one tick, oldest claim first."""

    numbers: Ints
    #: How much of each column is left.
    kept: Doubles
    #: That least risk, as expected exposures.
    floor: float
    slots_per_block: int


class OwnColumns(NamedTuple):
    """A copy of one slot's row of some columns. It says what the table will say if nothing is added to it."""

    slot: int
    curves: Curves
    facts: NDArray[Any]
    #: (hops, columns), as of each column's own tick.
    weights: Doubles

    def estimates(self, tick: int, floor: float, wanted: Bools) -> Estimates:
        """As `WeightTable.estimates`, to the last bit. A pair's claim is its column's place here."""
        places, kept = _warm(self.facts, self.curves.retention, tick, 0.0)
        weights, exposures = self.weights[:, places], np.zeros(len(places))
        for row, ever in zip(weights, self.curves.ever, strict=True):
            exposures += row * (kept * ever)
        pairs = wanted[places] & (exposures >= floor)
        faded = np.ascontiguousarray((weights * kept)[:, pairs])
        slots = np.full(np.count_nonzero(pairs), self.slot, np.int32)
        return Estimates.of(slots, places[pairs], *self.curves.estimate(faded))


class WeightTable:
    def __init__(self, curves: Curves, limits: Limits) -> None:
        self._curves, self._limits = curves, limits
        self.columns = Columns(*_new_lists(), np.zeros(0, _FACTS))

    def grow(self, count: int) -> None:
        if count > len(self.columns.facts):
            self.columns = self.columns._replace(facts=with_room(self.columns.facts, count))
            _extend(*self.columns[:2], len(self.columns.facts), len(self._curves.ever))

    def view(self, tick: int, floor: float, slot_count: int) -> View:
        facts = self.columns.facts
        numbers, kept = _warm(facts, self._curves.retention, tick, MARGIN * floor)
        order = np.argsort(facts["serial"][numbers])
        pairs = int(facts["size"][numbers].sum())
        least = self._limits.pairs_per_block_and_claim * len(numbers)
        blocks = 1 + pairs // max(self._limits.pairs_per_block, least)
        return View(numbers[order], kept[order], floor, slot_count // blocks + 1)

    def estimates(self, view: View, first: int, wanted: Bools) -> Estimates:
        """The pairs at or above the view's floor, for each slot `first + i` with `wanted[i]`."""
        block = Block.of(self.columns.slots, view.numbers, view.kept, first, len(wanted))
        floors = np.where(wanted, view.floor, np.inf)
        slot, claim, weights = gather(*self.columns[:2], block, self._curves.ever, floors)
        return Estimates.of(slot, claim, *self._curves.estimate(weights))

    def own(self, slot: int, numbers: Ints) -> OwnColumns:
        """Each of these columns must have a row for the slot."""
        block = Block.of(self.columns.slots, numbers, np.ones(len(numbers)), slot, 1)
        *_, weights = gather(*self.columns[:2], block, self._curves.ever, np.zeros(1))
        return OwnColumns(slot, self._curves, self.columns.facts[numbers], weights)


@inner
def kept_at(column: Any, retention: float, tick: int) -> float:
    return max(math.pow(retention, float(tick - column["as_of"])), _FAINTEST)


@kernel
def _warm(facts: NDArray[Any], retention: float, tick: int, floor: float) -> tuple[Ints, Doubles]:
    numbers, kept, count = np.empty(len(facts), np.int32), np.empty(len(facts)), 0
    for number in range(len(facts)):
        column = facts[number]
        if column["size"] and column["most"] >= floor:
            numbers[count], kept[count] = number, kept_at(column, retention, tick)
            count += kept[count] * column["most"] >= floor
    return numbers[:count], kept[:count]


# A typed list's own methods would be compiled anew in every process. These are cached.
@kernel
def _new_lists() -> tuple[Any, Any]:
    return List.empty_list(_SLOTS), List.empty_list(_HAZARD)


@kernel
def _extend(all_slots: Any, all_hazards: Any, count: int, hops: int) -> None:
    slots, hazard = np.zeros(0, np.int32), np.zeros((hops, 0), np.float32)
    while len(all_slots) < count:
        all_slots.append(slots)
        all_hazards.append(hazard)
