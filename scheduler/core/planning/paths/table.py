"""Every claim's weights, one column a claim, kept where one kernel can read across them all.

Estimates are updated a claim at a time, and policies decide a user at a time. `estimates` turns the one
into the other for a block of slots that fits the cache, so no users-by-claims table ever exists.
"""

from typing import Any

import numba
import numpy as np
from numba.typed import List

from scheduler.core.arrays import Bools, Doubles, Floats, Ints, kernel
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.paths.curves import Curves
from scheduler.core.planning.paths.weights import ClaimWeights

_SLOTS, _HAZARD = numba.int32[::1], numba.float32[:, ::1]


class WeightTable:
    """`ClaimWeights` by column number. A number is at most one more than the highest so far."""

    def __init__(self, curves: Curves) -> None:
        self._curves = curves
        self._slots, self._hazards = _new_lists()

    def put(self, number: int, column: ClaimWeights) -> None:
        _put(self._slots, self._hazards, number, column.slots, column.hazard)

    def estimates(self, numbers: Ints, kept: Doubles, floor: float, first: int, wanted: Bools) -> Estimates:
        """The pairs with at least `floor` expected exposures, for each slot `first + i` with `wanted[i]`.

        `numbers` are the columns to read, oldest claim first, and `kept` is how much of each is left.
        """
        stored, curves = (self._slots, self._hazards), self._curves
        slot, claim, weights = _gather(*stored, numbers, kept, curves.ever, floor, first, wanted)
        return Estimates.of(slot, claim, *curves.estimate(weights))


# A typed list's own methods would be compiled anew in every process. These are cached.
@kernel
def _new_lists() -> tuple[Any, Any]:
    return List.empty_list(_SLOTS), List.empty_list(_HAZARD)


@kernel
def _put(all_slots: Any, all_hazards: Any, number: int, slots: Ints, hazard: Floats) -> None:
    if number == len(all_slots):
        all_slots.append(slots)
        all_hazards.append(hazard)
    else:
        all_slots[number], all_hazards[number] = slots, hazard


@kernel
def _first_from(slots: Ints, slot: int) -> int:
    low, high = 0, len(slots)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if slots[middle] < slot else (low, middle)
    return low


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
        starts[place], stops[place] = _first_from(slots, first), _first_from(slots, first + len(wanted))
        room += np.int64(stops[place] - starts[place])

    rows, exposures, count = np.empty(room, np.uint32), np.empty(len(wanted)), np.uint32(0)
    ends = np.empty(len(numbers), np.uint32)
    for place in range(len(numbers)):
        start, stop, number = starts[place], stops[place], np.int64(numbers[place])
        slots, hazard = all_slots[number][start:stop], all_hazards[number]
        exposures[: len(slots)] = 0
        for hop in range(len(ever)):
            weights, limit = hazard[hop, start:stop], kept[place] * ever[hop]
            for row in range(len(slots)):
                exposures[row] += weights[row] * limit
        for row in range(len(slots)):
            rows[count] = start + row
            count = np.uint32(count + (wanted[np.uint32(slots[row] - first)] & (exposures[row] >= floor)))
        ends[place] = count

    slot, claim, faded = (
        np.empty(count, np.int32),
        np.empty(count, np.int32),
        np.empty((len(ever), np.int64(count))),
    )
    start = np.uint32(0)
    for place in range(len(numbers)):
        number = np.int64(numbers[place])
        slots, hazard = all_slots[number], all_hazards[number]
        for pair in range(start, ends[place]):
            slot[pair], claim[pair] = slots[rows[pair]], number
        for hop in range(len(ever)):
            for pair in range(start, ends[place]):
                faded[hop, pair] = hazard[hop, rows[pair]] * kept[place]
        start = ends[place]
    return slot, claim, faded
