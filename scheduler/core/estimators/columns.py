"""Every claim's column, kept where one kernel can read across them all.

Estimates are updated a claim at a time, and policies decide a user at a time. `backlog` turns the one
into the other for a block of slots that fits the cache, so no users-by-claims table ever exists.
"""

from typing import Any

import numba
import numpy as np
from numba.typed import List

from scheduler.core.arrays import Bools, Doubles, Floats, Ints, kernel
from scheduler.core.backlog import Backlog
from scheduler.core.estimators.hazard import Curves, estimate, expected_exposures
from scheduler.core.estimators.spread import Column

_SLOTS, _HAZARD = numba.int32[::1], numba.float32[:, ::1]


class Columns:
    """Columns by number. A number is at most one more than the highest so far."""

    def __init__(self, curves: Curves) -> None:
        self._curves = curves
        self._slots, self._hazards = _new_lists()

    def put(self, number: int, column: Column) -> None:
        _put(self._slots, self._hazards, number, column.slots, column.hazard)

    def backlog(self, numbers: Ints, kept: Doubles, floor: float, first: int, wanted: Bools) -> Backlog:
        """The pairs with at least `floor` expected exposures, for each slot `first + i` with `wanted[i]`.

        `numbers` are the columns to read, oldest claim first, and `kept` is how much of each is left.
        """
        return Backlog.of(
            *_gather(self._slots, self._hazards, self._curves, numbers, kept, floor, first, wanted)
        )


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
    curves: Curves,
    numbers: Ints,
    kept: Doubles,
    floor: float,
    first: int,
    wanted: Bools,
) -> tuple[Ints, Ints, Floats, Ints]:
    starts, stops, room = np.empty(len(numbers), np.int32), np.empty(len(numbers), np.int32), 0
    for place in range(len(numbers)):
        slots = all_slots[np.int64(numbers[place])]
        starts[place], stops[place] = _first_from(slots, first), _first_from(slots, first + len(wanted))
        room += stops[place] - starts[place]

    slot, claim, wait = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.int32)
    risk, count = np.empty(room, np.float32), 0
    for place in range(len(numbers)):
        slots, hazard = all_slots[np.int64(numbers[place])], all_hazards[np.int64(numbers[place])]
        for row in range(starts[place], stops[place]):
            if wanted[slots[row] - first]:
                exposures = kept[place] * expected_exposures(hazard, row, curves.ever)
                if exposures >= floor:
                    slot[count], claim[count] = slots[row], numbers[place]
                    risk[count], wait[count] = estimate(curves, hazard, row, kept[place], exposures)
                    count += 1
    return slot[:count], claim[:count], risk[:count], wait[:count]
