"""The lowest peak load that a policy knowing the future could reach, exactly.

Each exposure is a job, released when its claim comes in reach and due at the exposure. A prebunk can go
out at the close of any tick, and at any of the user's releases and exposures. Those are all the instants
at which a policy serves a job, and its other deliveries only add load, so no policy's peak is lower.

Fix a level, and let x_1 <= ... <= x_J be the times of a user's deliveries. Two rules must hold:

1. Load: x_k waits until the deliveries before it have leaked enough to leave room for one more.
2. Matching: each job gets a delivery of its own between its release and its due time.

Both only ever move a time later, and no less so when the other times are later. So applying them in
turn, from the earliest times, reaches the least solution, or shows that there is none. Bisection finds
the lowest level that has one. Earliest-deadline-first is not exact here: an early delivery can leave load
behind that blocks a job released just after it.

The unknowns are the J times rather than a count for each tick, so idle ticks cost nothing.
"""

import math

import numpy as np

from replay.scoring import NOT_EVER, Truth
from scheduler.core.arrays import Doubles, Longs, groups, kernel
from scheduler.core.settings import Settings

#: A peak is that of a real schedule, and no schedule is lower by more than this.
TOLERANCE = 1e-9


def optimal_peaks(truth: Truth, settings: Settings) -> Doubles:
    """For each user in `truth.guarded`."""
    exposures = truth.due != NOT_EVER
    users = np.searchsorted(truth.guarded, truth.users[exposures])
    released = truth.in_reach(settings.horizon)
    return lowest_peaks(len(truth.guarded), users, released, truth.due[exposures], settings)


def lowest_peaks(user_count: int, users: Longs, released: Longs, due: Longs, settings: Settings) -> Doubles:
    """By user, from a row for each job. Of the settings, only the tick and beta matter."""
    peaks = np.bincount(users, minlength=user_count).astype(np.float64)
    if settings.beta == 1:
        return peaks
    log_decay = math.log(settings.beta) / settings.tick
    crowded = np.flatnonzero(peaks[users] > 1)
    for user, rows in groups(users[crowded].astype(np.int32)):
        jobs = crowded[rows[released[crowded[rows]].argsort()]]
        first, last = released[jobs], due[jobs]
        instants = np.sort(np.concatenate([first, last]))
        peaks[user] = _bisect(first, last, last.argsort(), instants, settings.tick, log_decay)
    return peaks


@kernel
def _bisect(
    released: Longs, due: Longs, by_due: Longs, instants: Longs, tick: int, log_decay: float
) -> float:
    """One user's lowest peak. Jobs are sorted by release, and `by_due` lists them by due time."""
    # The least solution at one level is a lower bound at every level below, so each try starts there.
    best = released.copy()
    low, high, attempt = 1.0, float(len(due)), 0
    while high - low > TOLERANCE:
        # Schedules are discrete, so the best so far is often optimal long before the interval is narrow.
        attempt += 1
        level = high - TOLERANCE / 2 if attempt % 4 == 0 else (low + high) / 2
        times = best.copy()
        peak, moved = math.inf, 1
        while moved > 0:
            peak = _keep_under(level, times, instants, tick, log_decay)
            moved = _match(times, released, due, by_due) if peak < math.inf else -1
        if moved == 0:
            best, high = times, min(peak, level)
        else:
            low = level
    return high


@kernel
def _keep_under(level: float, times: Longs, instants: Longs, tick: int, log_decay: float) -> float:
    """Apply the load rule to `times`. Returns their peak, or infinity if one passes the last due time."""
    load = peak = 1.0
    instant = 0
    for k in range(1, len(times)):
        previous = times[k - 1]
        times[k] = max(times[k], previous)
        left = load * math.exp(log_decay * (times[k] - previous))
        if left + 1 > level:
            wait = math.log((level - 1) / load) / log_decay
            if wait > instants[-1] - previous:
                return math.inf
            earliest = max(times[k], previous + math.ceil(wait))
            while instants[instant] < earliest:
                instant += 1
            times[k] = min(instants[instant], -(-earliest // tick) * tick)
            left = load * math.exp(log_decay * (times[k] - previous))
        load = left + 1
        peak = max(peak, load)
    return peak


@kernel
def _match(times: Longs, released: Longs, due: Longs, by_due: Longs) -> int:
    """Apply the matching rule to `times`. Returns how many moved, or -1 if a job can have no delivery.

    From the latest release down, a job takes the last free delivery that is not after its due time. If
    that is x_k, a run of deliveries from k on is taken by jobs which are released no earlier and due
    before the run ends. In any solution they fill those places or earlier ones, so x_k must wait for
    this release.
    """
    count = len(times)
    # Places count from 1. Following `free` from a place leads to the last free one at or before it, or 0.
    last_in_time, free = np.empty(count, np.int64), np.empty(count + 1, np.int64)
    place = free[0] = 0
    for rank in range(count):
        while place < count and times[place] <= due[by_due[rank]]:
            place += 1
        last_in_time[by_due[rank]], free[rank + 1] = place, rank + 1
    moved = 0
    for job in range(count - 1, -1, -1):
        place = last_in_time[job]
        while free[place] != place:
            free[place] = free[free[place]]
            place = free[place]
        if place == 0:
            return -1
        free[place] = place - 1
        if times[place - 1] < released[job]:
            times[place - 1] = released[job]
            moved += 1
    return moved
