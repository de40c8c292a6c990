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
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.paths.curves import Curves
from scheduler.core.prefetching import prefetch

_SLOTS, _HAZARD = numba.int32[::1], numba.float32[:, ::1]
_PAIRS_PER_BLOCK, _PER_CACHE_LINE = 1 << 17, 16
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
    def __init__(self, curves: Curves) -> None:
        self._curves = curves
        self.columns = Columns(*_new_lists(), np.zeros(0, _FACTS))

    def grow(self, count: int) -> None:
        if count > len(self.columns.facts):
            self.columns = self.columns._replace(facts=with_room(self.columns.facts, count))
            _extend(*self.columns[:2], len(self.columns.facts), len(self._curves.ever))

    def view(self, tick: int, floor: float, slot_count: int) -> View:
        facts = self.columns.facts
        numbers, kept = _warm(facts, self._curves.retention, tick, MARGIN * floor)
        order = np.argsort(facts["serial"][numbers])
        # Each block searches every column, so many columns need larger blocks.
        blocks = 1 + int(facts["size"][numbers].sum()) // max(_PAIRS_PER_BLOCK, 32 * len(numbers))
        return View(numbers[order], kept[order], floor, slot_count // blocks + 1)

    def estimates(self, view: View, first: int, wanted: Bools) -> Estimates:
        """The pairs at or above the view's floor, for each slot `first + i` with `wanted[i]`."""
        stored, curves = self.columns[:2], self._curves
        slot, claim, weights = _gather(
            *stored, view.numbers, view.kept, curves.ever, view.floor, first, wanted
        )
        return Estimates.of(slot, claim, *curves.estimate(weights))

    def own(self, slot: int, numbers: Ints) -> OwnColumns:
        """Each of these columns must have a row for the slot."""
        kept, wanted = np.ones(len(numbers)), np.ones(1, np.bool_)
        *_, weights = _gather(*self.columns[:2], numbers, kept, self._curves.ever, 0.0, slot, wanted)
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


@inner
def _first_from(slots: Ints, slot: int) -> int:
    low, high = 0, len(slots)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if slots[middle] < slot else (low, middle)
    return low


@inner
def _ask_for(column: NDArray[Any], start: int, stop: int) -> None:
    """A block's part of a column is over before the processor has noticed that it is being read in order."""
    for row in range(np.int64(start), np.int64(stop), _PER_CACHE_LINE):
        prefetch(column, row)


@kernel
def _gather(
    all_slots: Any,
    all_hazards: Any,
    numbers: Ints,
    kept: Doubles,
    ever: Doubles,
    floor: float,
    first: int,
    wanted: Bools,
) -> tuple[Ints, Ints, Doubles]:
    """Each pair's slot and column, and its faded weights at [hop, pair]."""
    starts, stops, room = np.empty(len(numbers), np.uint32), np.empty(len(numbers), np.uint32), np.int64(0)
    for place in range(len(numbers)):
        slots = all_slots[np.int64(numbers[place])]
        below = _first_from(slots, first)
        starts[place] = below
        stops[place] = below + _first_from(slots[below : below + len(wanted)], first + len(wanted))
        room += np.int64(stops[place] - starts[place])

    # Every row is written, and one that is not wanted is then written over: faster than a branch.
    slot, claim, faded = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(len(ever) * room)
    exposures, count = np.empty(len(wanted)), np.int64(0)
    for place in range(len(numbers)):
        start, stop, number = starts[place], stops[place], np.int64(numbers[place])
        slots, hazard, left = all_slots[number][start:stop], all_hazards[number], kept[place]
        if place + 1 < len(numbers):
            following = np.int64(numbers[place + 1])
            _ask_for(all_slots[following], starts[place + 1], stops[place + 1])
            _ask_for(all_hazards[following][0], starts[place + 1], stops[place + 1])
        exposures[: len(slots)] = 0
        for hop in range(len(ever)):
            weights, limit = hazard[hop, start:stop], left * ever[hop]
            for row in range(len(slots)):
                exposures[row] += weights[row] * limit
        end = count
        for hop in range(len(ever)):
            weights, plane, end = hazard[hop, start:stop], faded[hop * room :], count
            for row in range(len(slots)):
                slot[np.uint32(end)], plane[np.uint32(end)] = slots[row], weights[row] * left
                end += wanted[np.uint32(slots[row] - first)] & (exposures[row] >= floor)
        claim[count:end], count = number, end
    for hop in range(1, len(ever)):
        for pair in range(count):
            faded[hop * count + pair] = faded[hop * room + pair]
    return slot[:count], claim[:count], faded[: len(ever) * count].reshape(len(ever), count)
