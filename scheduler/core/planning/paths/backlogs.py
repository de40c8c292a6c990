"""Finds the users whose next prebunk is sure to be due, without estimating or sorting their backlog.

Whoever has been idle for `idle` ticks, and has `n` claims that wait `w` ticks at most, is *pressed* if

    w - 1 <= (n - 1) * idle

for then no spacing leaves a gap longer than the one that has passed. All that remains to be found out is
which claim is first. With one uncertain hop a wait falls as its weight rises, so it is enough to count each
user's weights on a ladder, and to estimate those on the top few rungs.
"""

from typing import Any, NamedTuple

import numpy as np

from scheduler.core.arrays import Bools, Doubles, Ints, inner, kernel
from scheduler.core.planning.paths.blocks import Block, ask_for
from scheduler.core.planning.paths.curves import Curves
from scheduler.core.units import LONGEST_WAIT

#: A weight's rung is the upper bits of its float32: eight rungs to each doubling, down from a weight of 1.
#: The lowest takes whatever is left.
_RUNGS, _SHIFT, _ONE = 96, 20, 0x3F800000
#: Rungs are taken to overlap by this part, which is far more than a weight or a wait is rounded by.
_OVERLAP = 1e-3


class Ladder(NamedTuple):
    """By rung, from the top."""

    #: No pair on it waits longer. It is infinite if some may be too unlikely to count.
    longest: Doubles
    #: A pair with fewer expected exposures than this waits longer than that.
    floors: Doubles

    @classmethod
    def of(cls, curves: Curves, floor: float) -> "Ladder":
        edges = (_ONE - (np.arange(_RUNGS - 1, dtype=np.int32) << _SHIFT)).view(np.float32).astype(np.float64)
        lower, upper = edges * (1 - _OVERLAP), edges * (1 + _OVERLAP)
        longest, shortest_below = (curves.estimate(ends[None])[1] for ends in (lower, upper))
        exposures = np.append(lower * curves.ever[0], 0)
        floors = np.maximum(exposures[shortest_below.searchsorted(longest, "right")], floor)
        return cls(np.where(exposures[:-1] >= floor, longest, np.inf), floors)


@kernel
def raise_floors(
    all_slots: Any, all_hazards: Any, block: Block, ladder: Ladder, idle: Doubles, floors: Doubles
) -> Bools:
    """By slot of the block: who is pressed. Their `floors` rise to one that their first claim reaches."""
    counts, pressed = _count(all_slots, all_hazards, block, len(idle)), np.zeros(len(idle), np.bool_)
    for slot in range(len(idle)):
        top, total, since = 0, 0, min(idle[slot], LONGEST_WAIT)
        for rung in range(_RUNGS - 1 if floors[slot] < np.inf else 0):
            total += counts[slot * _RUNGS + rung]
            top += not total
            if total > 1 and ladder.longest[rung] - 1 <= (total - 1) * since:
                pressed[slot], floors[slot] = True, ladder.floors[top]
                break
    return pressed


@inner
def _count(all_slots: Any, all_hazards: Any, block: Block, span: int) -> Ints:
    counts, cells = np.zeros(span * _RUNGS, np.int32), np.empty(span, np.int32)
    faded = cells.view(np.float32)
    for place, number in enumerate(block.numbers):
        ask_for(all_slots, all_hazards, block, place + 1)
        start, stop = block.starts[place], block.stops[place]
        slots, weights = all_slots[np.int64(number)][start:stop], all_hazards[np.int64(number)][0, start:stop]
        kept = block.kept[place]
        for row in range(len(slots)):
            faded[row] = weights[row] * kept
        for row in range(len(slots)):
            rung = min(max((_ONE >> _SHIFT) - (cells[row] >> _SHIFT), 0), _RUNGS - 1)
            cells[row] = (slots[row] - block.first) * _RUNGS + rung
        for row in range(len(slots)):
            counts[np.uint32(cells[row])] += 1
    return counts
