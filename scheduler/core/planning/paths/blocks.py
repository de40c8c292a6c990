"""Reads the path weights of a *block*: a range of slots, which are the indices of guarded users.

Each claim has a sparse *column*: a row for each pending slot, with one weight for each path length.
"""

from typing import Any, NamedTuple

import numpy as np

from scheduler.core.arrays import Doubles, Floats, Ints, Longs, inner, kernel


class Block(NamedTuple):
    """The rows of a block in each of some columns. Valid until a column is next updated."""

    #: The block's first slot.
    first: int
    #: By column: its claim's number, the factor by which its weights have decayed, and the range of rows.
    numbers: Ints
    decay: Doubles
    starts: Longs
    stops: Longs

    @classmethod
    def of(cls, all_slots: Any, numbers: Ints, decay: Doubles, first: int, span: int) -> "Block":
        return cls(first, numbers, decay, *_bounds(all_slots, numbers, first, span))


@kernel
def _bounds(all_slots: Any, numbers: Ints, first: int, span: int) -> tuple[Longs, Longs]:
    """In each of these columns, the first row of the block and the row after its last."""
    starts, stops = np.empty(len(numbers), np.int64), np.empty(len(numbers), np.int64)
    for place, number in enumerate(numbers):
        slots = all_slots[np.int64(number)]
        starts[place], stops[place] = np.searchsorted(slots, first), np.searchsorted(slots, first + span)
    return starts, stops


@inner
def exposures_of(hazard: Floats, start: int, decay: float, asymptote: Doubles, exposures: Doubles) -> Doubles:
    """Fill `exposures` with the expected number of exposures of each of a column's rows from `start` on."""
    exposures[:] = 0
    for hop in range(len(asymptote)):
        weights, limit = hazard[hop, start:], decay * asymptote[hop]
        for row in range(len(exposures)):
            exposures[row] += weights[row] * limit
    return exposures


@kernel
def gather(
    all_slots: Any, all_hazards: Any, block: Block, asymptote: Doubles, floors: Doubles
) -> tuple[Ints, Ints, Doubles]:
    """Pairs whose expected exposures reach their slot's floor: slots, claims, and (hops, pairs) weights."""
    capacity, count = (block.stops - block.starts).sum(), 0
    slot, claim = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    faded, buffer = np.empty(len(asymptote) * capacity), np.empty(len(floors))
    for place, number in enumerate(block.numbers):
        start, stop, factor = block.starts[place], block.stops[place], block.decay[place]
        slots, hazard = all_slots[np.int64(number)][start:stop], all_hazards[np.int64(number)]
        exposures = exposures_of(hazard, start, factor, asymptote, buffer[: len(slots)])
        for row in range(len(slots)):
            if exposures[row] >= floors[np.uint32(slots[row] - block.first)]:
                slot[count], claim[count] = slots[row], number
                for hop in range(len(asymptote)):
                    faded[hop * capacity + count] = hazard[hop, start + row] * factor
                count += 1
    for hop in range(1, len(asymptote)):
        for pair in range(count):
            faded[hop * count + pair] = faded[hop * capacity + pair]
    return slot[:count], claim[:count], faded[: len(asymptote) * count].reshape(len(asymptote), count)
