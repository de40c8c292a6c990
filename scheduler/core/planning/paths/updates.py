"""Brings many claims' columns up to date in one kernel, so that a small claim costs no call of its own."""

import math
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Doubles, Floats, Ints, Longs, inner, kernel, with_room
from scheduler.core.emphasis import Emphasis, share_factors
from scheduler.core.planning.paths.blocks import exposures_of
from scheduler.core.planning.paths.table import Columns, kept_at
from scheduler.core.planning.paths.weights import Paths, Sums, add_paths, most_exposures, share_weights

#: The column is kept and the shares added to it; or it is made anew; or made anew only if that can matter.
EXTEND, REBUILD, REBUILD_IF_LIKELY = range(3)


class Job(NamedTuple):
    """One claim's part of an update."""

    number: int
    how: int
    #: Whether a weight may rise, so that the slots have to be looked at again.
    may_rise: bool
    origin: int
    #: The shares up to this tick go in one step, and those after it in one step to a tick.
    base: int
    #: The tick of the claim's first share, and how many shares it had before those to add.
    first_tick: int
    earlier: int
    #: The shares to add, oldest first, as int32 users and int64 ticks. The settled slots, ascending.
    sharers: "array[int]"
    ticks: "array[int]"
    settled: "array[int]"


class Updater:
    """Owns the sums that an update needs. For one thread at a time."""

    def __init__(self, hops: int) -> None:
        self._by_user, self._by_slot = Sums.of(1, 0), Sums.of(hops, 0)
        #: By slot, and all False between jobs.
        self._marks = np.zeros(0, np.bool_)

    def run(
        self, jobs: Sequence[Job], paths: Paths, columns: Columns, tick: int, floor: float, risen: Bools
    ) -> None:
        """Sets `risen` for each slot that is left with a weight that may have risen, to `floor` or more."""
        if self._by_user.values.shape[1] <= len(paths.model_hazard):
            self._by_user = Sums.of(1, len(paths.model_hazard))
        if self._by_slot.values.shape[1] < len(risen):
            self._by_slot = Sums.of(len(paths.ever), len(risen))
        self._marks = with_room(self._marks, len(risen))
        heads = np.array([(*job[:7], len(job.sharers), len(job.settled)) for job in jobs], np.int64)
        sharers = np.frombuffer(bytearray().join([job.sharers for job in jobs]), np.int32)
        ticks = np.frombuffer(bytearray().join([job.ticks for job in jobs]), np.int64)
        settled = np.frombuffer(bytearray().join([job.settled for job in jobs]), np.int32)
        factors = _factors(heads, sharers, ticks, paths.emphasis)
        if len(sharers) > 1:
            order = _by_id_within_steps(heads, sharers, ticks, paths.order.rank)
            sharers, ticks, factors = sharers[order], ticks[order], factors[order]
        scratch = self._by_user, self._by_slot, self._marks
        _update(heads, sharers, ticks, factors, settled, paths, *columns, tick, floor, risen, *scratch)


def _by_id_within_steps(heads: Longs, sharers: Ints, ticks: Longs, rank: Ints) -> Longs:
    job = np.repeat(np.arange(len(heads)), heads[:, 7])
    steps = np.maximum(ticks, heads[job, 4])
    keys = (rank[sharers] if len(rank) else sharers).astype(np.int64)
    keys[1:] |= np.cumsum((job[1:] != job[:-1]) | (steps[1:] != steps[:-1])) << 32
    return np.argsort(keys)


@kernel
def _factors(heads: Longs, sharers: Ints, ticks: Longs, emphasis: Emphasis) -> Doubles:
    factors, start = np.empty(len(sharers)), 0
    for job in range(len(heads)):
        _, _, _, origin, _, first_tick, earlier, count, _ = heads[job]
        rows = slice(start, start + count)
        for factor in share_factors(emphasis, sharers[rows], ticks[rows], origin, first_tick, earlier):
            factors[start] = factor
            start += 1
    return factors


@kernel
def _update(
    heads: Longs,
    all_sharers: Ints,
    all_ticks: Longs,
    all_factors: Doubles,
    all_settled: Ints,
    paths: Paths,
    all_slots: Any,
    all_hazards: Any,
    facts: NDArray[Any],
    tick: int,
    floor: float,
    risen: Bools,
    by_user: Sums,
    by_slot: Sums,
    marks: Bools,
) -> None:
    shares_done = settled_done = 0
    buffer = np.empty(1_024)  # It stays in the cache.
    for job in range(len(heads)):
        number, how, may_rise, _, base, _, _, share_count, settled_count = heads[job]
        rows = slice(shares_done, shares_done + share_count)
        sharers, ticks, factors = all_sharers[rows], all_ticks[rows], all_factors[rows]
        settled = all_settled[settled_done : settled_done + settled_count]
        shares_done, settled_done = shares_done + share_count, settled_done + settled_count
        slots, hazard, column = all_slots[number], all_hazards[number], facts[number]
        if how == REBUILD_IF_LIKELY and column["most"] * kept_at(column, paths.retention, tick) < floor:
            weights = share_weights(paths, factors, ticks, tick)
            how = EXTEND if most_exposures(paths, sharers, weights, by_user) < floor else REBUILD
            if how == EXTEND:
                sharers = sharers[:0]
        if how != EXTEND:
            slots, hazard = np.zeros(0, np.int32), np.zeros((len(paths.ever), 0), np.float32)
            column["base"], column["as_of"], column["outdated"] = base, base, False

        start = 0
        while start < len(sharers):
            step, stop = max(ticks[start], base), start
            while stop < len(sharers) and ticks[stop] <= step:
                stop += 1
            users = sharers[start:stop]
            weights = share_weights(paths, factors[start:stop], ticks[start:stop], step)
            kept = math.pow(paths.retention, float(step - column["as_of"]))
            slots, hazard = add_paths(paths, users, weights, slots, hazard, kept, by_user, by_slot)
            column["as_of"], start = step, stop

        slots, hazard = _unsettled(slots, hazard, settled, marks)
        all_slots[number], all_hazards[number], column["size"] = slots, hazard, len(slots)
        column["most"], kept = 0.0, kept_at(column, paths.retention, tick)
        for start in range(0, len(slots), len(buffer)):
            some = slots[start : start + len(buffer)]
            exposures = exposures_of(hazard, start, 1.0, paths.ever, buffer[: len(some)])
            column["most"] = max(column["most"], _highest(exposures))
            for row in range(len(some) if may_rise else 0):
                if exposures[row] * kept >= floor:
                    risen[np.uint32(some[row])] = True


@inner
def _highest(values: Doubles) -> float:
    """Floats that are not negative have the order of their bits, and a loop over integers is vectorised."""
    bits, highest = values.view(np.int64), np.int64(0)
    for place in range(len(bits)):
        highest = max(highest, bits[place])
    return float(np.int64(highest).view(np.float64))


@inner
def _unsettled(slots: Ints, hazard: Floats, settled: Ints, marks: Bools) -> tuple[Ints, Floats]:
    """The rows of the slots that are not settled."""
    # Merging the two sorted lists would cost a mispredicted branch for every few rows.
    stays, count = np.empty(len(slots), np.bool_), 0
    for slot in settled:
        marks[np.uint32(slot)] = True
    for row in range(len(slots)):
        stays[row] = not marks[np.uint32(slots[row])]
        count += stays[row]
    for slot in settled:
        marks[np.uint32(slot)] = False
    if count == len(slots):
        return slots, hazard
    new_slots, new_hazard = np.empty(count, np.int32), np.empty((len(hazard), count), np.float32)
    count = 0
    for row in range(len(slots)):
        if stays[row]:
            new_slots[count] = slots[row]
            for hop in range(len(hazard)):
                new_hazard[hop, count] = hazard[hop, row]
            count += 1
    return new_slots, new_hazard
