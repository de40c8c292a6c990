"""Updates many claims' columns in one numba call, so that a small claim costs no call of its own.

A *column* holds a claim's path weights for each slot (a guarded user's index) that it is pending for. The
*floor* is the fewest expected exposures at which a slot's row in a column can lead to a scheduled prebunk.
"""

import math
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Doubles, Floats, Ints, Longs, inner, kernel, with_room
from scheduler.core.network.scaling import ShareScaling, share_factors
from scheduler.core.planning.paths.blocks import exposures_of
from scheduler.core.planning.paths.table import Columns, decay_at
from scheduler.core.planning.paths.weights import Paths, Sums, add_paths, exposures_bound, share_weights

#: How to update a column: add new shares to it, rebuild it, or rebuild it only if a row may reach the floor.
EXTEND, REBUILD, REBUILD_IF_LIKELY = range(3)


class Job(NamedTuple):
    """The update of one claim's column. `number` and `origin` are the claim's number and first sharer."""

    number: int
    how: int
    #: Whether a weight may rise, so that the planner has to look at the column's slots again.
    may_rise: bool
    origin: int
    #: The shares up to this tick are added in one step, and later ones in one step per tick.
    base: int
    #: The tick of the claim's first share, and the number of its shares that precede `sharers`.
    first_tick: int
    earlier: int
    #: The shares to add, oldest first, as int32 users and int64 ticks.
    sharers: "array[int]"
    ticks: "array[int]"
    #: The slots to leave out of the column, ascending: they are *settled* (prebunked, or sharers themselves).
    settled: "array[int]"


class Updater:
    """Runs jobs, reusing its scratch arrays from one call to the next. Not thread-safe."""

    def __init__(self, hops: int) -> None:
        self._by_user, self._by_slot = Sums.of(1, 0), Sums.of(hops, 0)
        #: By slot, whether it is in the current job's `settled`. All False between jobs.
        self._marks = np.zeros(0, np.bool_)

    def run(
        self, jobs: Sequence[Job], paths: Paths, columns: Columns, tick: int, floor: float, risen: Bools
    ) -> None:
        """Run the jobs, and set `risen` for each slot whose expected exposures may have risen to `floor`."""
        if self._by_user.values.shape[1] <= len(paths.model_hazard):
            self._by_user = Sums.of(1, len(paths.model_hazard))
        if self._by_slot.values.shape[1] < len(risen):
            self._by_slot = Sums.of(len(paths.asymptote), len(risen))
        self._marks = with_room(self._marks, len(risen))
        job_rows = np.array([(*job[:7], len(job.sharers), len(job.settled)) for job in jobs], np.int64)
        sharers = np.frombuffer(bytearray().join([job.sharers for job in jobs]), np.int32)
        ticks = np.frombuffer(bytearray().join([job.ticks for job in jobs]), np.int64)
        settled = np.frombuffer(bytearray().join([job.settled for job in jobs]), np.int32)
        factors = _share_factors_of_jobs(job_rows, sharers, ticks, paths.scaling)
        if len(sharers) > 1:
            order = _by_id_within_steps(job_rows, sharers, ticks, paths.order.rank)
            sharers, ticks, factors = sharers[order], ticks[order], factors[order]
        scratch = self._by_user, self._by_slot, self._marks
        _run_jobs(job_rows, sharers, ticks, factors, settled, paths, *columns, tick, floor, risen, *scratch)


def _by_id_within_steps(job_rows: Longs, sharers: Ints, ticks: Longs, rank: Ints) -> Longs:
    """The order that sorts sharers by id within each step of each job, so that rounding is reproducible."""
    job = np.repeat(np.arange(len(job_rows)), job_rows[:, 7])
    steps = np.maximum(ticks, job_rows[job, 4])
    keys = (rank[sharers] if len(rank) else sharers).astype(np.int64)
    keys[1:] |= np.cumsum((job[1:] != job[:-1]) | (steps[1:] != steps[:-1])) << 32
    return np.argsort(keys)


@kernel
def _share_factors_of_jobs(job_rows: Longs, sharers: Ints, ticks: Longs, scaling: ShareScaling) -> Doubles:
    factors, start = np.empty(len(sharers)), 0
    for job in range(len(job_rows)):
        _, _, _, origin, _, first_tick, earlier, count, _ = job_rows[job]
        rows = slice(start, start + count)
        for factor in share_factors(scaling, sharers[rows], ticks[rows], origin, first_tick, earlier):
            factors[start] = factor
            start += 1
    return factors


@kernel
def _run_jobs(
    job_rows: Longs,
    all_sharers: Ints,
    all_ticks: Longs,
    all_factors: Doubles,
    all_settled: Ints,
    paths: Paths,
    all_slots: Any,
    all_hazards: Any,
    headers: NDArray[Any],
    tick: int,
    floor: float,
    risen: Bools,
    by_user: Sums,
    by_slot: Sums,
    marks: Bools,
) -> None:
    shares_done = settled_done = 0
    buffer = np.empty(1_024)  # Small enough to stay in the CPU cache.
    for job in range(len(job_rows)):
        number, how, may_rise, _, base, _, _, share_count, settled_count = job_rows[job]
        rows = slice(shares_done, shares_done + share_count)
        sharers, ticks, factors = all_sharers[rows], all_ticks[rows], all_factors[rows]
        settled = all_settled[settled_done : settled_done + settled_count]
        shares_done, settled_done = shares_done + share_count, settled_done + settled_count
        slots, hazard, column = all_slots[number], all_hazards[number], headers[number]
        if how == REBUILD_IF_LIKELY and column["highest"] * decay_at(column, paths.retention, tick) < floor:
            weights = share_weights(paths, factors, ticks, tick)
            how = EXTEND if exposures_bound(paths, sharers, weights, by_user) < floor else REBUILD
            if how == EXTEND:
                sharers = sharers[:0]
        if how != EXTEND:
            slots, hazard = np.zeros(0, np.int32), np.zeros((len(paths.asymptote), 0), np.float32)
            column["base"], column["as_of"], column["outdated"] = base, base, False

        start = 0
        while start < len(sharers):
            step, stop = max(ticks[start], base), start
            while stop < len(sharers) and ticks[stop] <= step:
                stop += 1
            users = sharers[start:stop]
            weights = share_weights(paths, factors[start:stop], ticks[start:stop], step)
            decay = math.pow(paths.retention, float(step - column["as_of"]))
            slots, hazard = add_paths(paths, users, weights, slots, hazard, decay, by_user, by_slot)
            column["as_of"], start = step, stop

        slots, hazard = _drop_settled(slots, hazard, settled, marks)
        all_slots[number], all_hazards[number], column["size"] = slots, hazard, len(slots)
        column["highest"], decay = 0.0, decay_at(column, paths.retention, tick)
        for start in range(0, len(slots), len(buffer)):
            chunk = slots[start : start + len(buffer)]
            exposures = exposures_of(hazard, start, 1.0, paths.asymptote, buffer[: len(chunk)])
            column["highest"] = max(column["highest"], exposures.max())
            for row in range(len(chunk) if may_rise else 0):
                if exposures[row] * decay >= floor:
                    risen[np.uint32(chunk[row])] = True


@inner
def _drop_settled(slots: Ints, hazard: Floats, settled: Ints, marks: Bools) -> tuple[Ints, Floats]:
    """The column without the rows of the `settled` slots."""
    # Slots are flagged in `marks`, because merging the two sorted lists would often mispredict a branch.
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
