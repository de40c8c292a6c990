"""Reading across the claims' columns, for one block of slots."""

from typing import Any, NamedTuple

import numpy as np

from scheduler.core.arrays import Doubles, Floats, Ints, Longs, inner, kernel


class Block(NamedTuple):
    """Where a block stands in some columns. Good until a column is next updated."""

    #: The block's first slot.
    first: int
    #: By column: its number, how much of it is left, and the block's rows in it.
    numbers: Ints
    kept: Doubles
    starts: Longs
    stops: Longs

    @classmethod
    def of(cls, all_slots: Any, numbers: Ints, kept: Doubles, first: int, span: int) -> "Block":
        return cls(first, numbers, kept, *_bounds(all_slots, numbers, first, span))


@kernel
def _bounds(all_slots: Any, numbers: Ints, first: int, span: int) -> tuple[Longs, Longs]:
    lengths = np.empty(len(numbers), np.int64)
    for place, number in enumerate(numbers):
        lengths[place] = len(all_slots[np.int64(number)])
    starts = _bisect(all_slots, numbers, np.zeros_like(lengths), lengths.copy(), first)
    for place, start in enumerate(starts):
        lengths[place] = min(lengths[place], start + span)
    return starts, _bisect(all_slots, numbers, starts.copy(), lengths, first + span)


@inner
def _bisect(all_slots: Any, numbers: Ints, low: Longs, high: Longs, slot: int) -> Longs:
    """In all columns in step, so that their cache misses overlap."""
    is_open = True
    while is_open:
        is_open = False
        for place, number in enumerate(numbers):
            if low[place] < high[place]:
                slots, middle, is_open = all_slots[np.int64(number)], (low[place] + high[place]) >> 1, True
                is_below = slots[middle] < slot
                low[place] = middle + 1 if is_below else low[place]
                high[place] = high[place] if is_below else middle
    return low


@inner
def exposures_of(hazard: Floats, start: int, kept: float, ever: Doubles, exposures: Doubles) -> Doubles:
    """Fills `exposures` with those that a column's rows expect, from `start` on."""
    exposures[:] = 0
    for hop in range(len(ever)):
        weights, limit = hazard[hop, start:], kept * ever[hop]
        for row in range(len(exposures)):
            exposures[row] += weights[row] * limit
    return exposures


@kernel
def gather(
    all_slots: Any, all_hazards: Any, block: Block, ever: Doubles, floors: Doubles
) -> tuple[Ints, Ints, Doubles]:
    """The pairs that expect their slot's floor of exposures: slots, columns, and weights at [hop, pair]."""
    room = count = np.int64(0)
    for place in range(len(block.numbers)):
        room += block.stops[place] - block.starts[place]
    slot, claim, faded = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(len(ever) * room)
    buffer = np.empty(len(floors))
    for place, number in enumerate(block.numbers):
        start, stop, left = block.starts[place], block.stops[place], block.kept[place]
        slots, hazard = all_slots[np.int64(number)][start:stop], all_hazards[np.int64(number)]
        exposures = exposures_of(hazard, start, left, ever, buffer[: len(slots)])
        for row in range(len(slots)):
            if exposures[row] >= floors[np.uint32(slots[row] - block.first)]:
                slot[count], claim[count] = slots[row], number
                for hop in range(len(ever)):
                    faded[hop * room + count] = hazard[hop, start + row] * left
                count += 1
    for hop in range(1, len(ever)):
        for pair in range(count):
            faded[hop * count + pair] = faded[hop * room + pair]
    return slot[:count], claim[:count], faded[: len(ever) * count].reshape(len(ever), count)
