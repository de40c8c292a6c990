"""Reads the path weights of a *block*: a range of slots, which are the indices of guarded users.

Each claim has a sparse *column*, with a row for each slot that the claim is pending for. A row has one weight
(in `hazard`) for each path length. A weight times that length's `asymptote` is an expected exposure count.
"""

from typing import Any, NamedTuple

import numpy as np

from scheduler.core.arrays import Doubles, Floats, Ints, Longs, inner, kernel


class Block(NamedTuple):
    """Locates one range of slots in the columns of some claims. Valid until any column is next updated."""

    #: The lowest slot in the range. The other fields have one element for each claim.
    first: int
    #: The claim's number, and the factor by which its weights have decayed since they were computed.
    numbers: Ints
    decay: Doubles
    #: Rows `start:stop` of the claim's column are the rows whose slots lie in the range.
    starts: Longs
    stops: Longs

    @classmethod
    def of(cls, all_slots: Any, numbers: Ints, decay: Doubles, first: int, span: int) -> "Block":
        return cls(first, numbers, decay, *_row_ranges(all_slots, numbers, first, span))


@kernel
def _row_ranges(all_slots: Any, numbers: Ints, first: int, span: int) -> tuple[Longs, Longs]:
    """For each claim in `numbers`, the start and stop of the rows for slots `first : first + span`."""
    starts, stops = np.empty(len(numbers), np.int64), np.empty(len(numbers), np.int64)
    for place, number in enumerate(numbers):
        slots = all_slots[np.int64(number)]
        starts[place], stops[place] = np.searchsorted(slots, first), np.searchsorted(slots, first + span)
    return starts, stops


@inner
def exposures_of(hazard: Floats, start: int, decay: float, asymptote: Doubles, exposures: Doubles) -> Doubles:
    """Fill `exposures` with the expected exposures of a column's rows from `start` on, and return it."""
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
    """Slots, claims and (hops, pairs) weights of the rows whose expected exposures reach the slot's floor."""
    capacity, count = (block.stops - block.starts).sum(), 0
    slot, claim = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    decayed, buffer = np.empty(len(asymptote) * capacity), np.empty(len(floors))
    for place, number in enumerate(block.numbers):
        start, stop, factor = block.starts[place], block.stops[place], block.decay[place]
        slots, hazard = all_slots[np.int64(number)][start:stop], all_hazards[np.int64(number)]
        exposures = exposures_of(hazard, start, factor, asymptote, buffer[: len(slots)])
        for row in range(len(slots)):
            if exposures[row] >= floors[np.uint32(slots[row] - block.first)]:
                slot[count], claim[count] = slots[row], number
                for hop in range(len(asymptote)):
                    decayed[hop * capacity + count] = hazard[hop, start + row] * factor
                count += 1
    for hop in range(1, len(asymptote)):
        for pair in range(count):
            decayed[hop * count + pair] = decayed[hop * capacity + pair]
    return slot[:count], claim[:count], decayed[: len(asymptote) * count].reshape(len(asymptote), count)
