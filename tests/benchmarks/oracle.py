"""How many exposures a policy that knew the future could warn of, within a budget for the peak.

It sends only prebunks that are needed, so its volume is `delayed`'s, and only for claims that are in reach.
It starts from `delayed`'s schedule, and moves each prebunk to the latest tick that is a tick ahead and keeps
the user's own peak within the budget. That is a real schedule, so the best possible is no worse.
"""

import math

import numba
import numpy as np

from replay.scoring import NOT_EVER, Truth
from scheduler.core.arrays import Longs, groups
from scheduler.core.settings import Settings

_TICKS_TRIED = 64


def warned_by_oracle(truth: Truth, settings: Settings, max_peak: float) -> float:
    exposures = truth.due != NOT_EVER
    released, due = truth.in_reach(settings.horizon), truth.due[exposures]
    log_decay = math.log(settings.beta) / settings.tick
    by_user = (rows[due[rows].argsort()] for _, rows in groups(truth.users[exposures]))
    return sum(
        _moved(released[rows], due[rows], settings.tick, log_decay, max_peak) for rows in by_user
    ) / len(due)


@numba.njit
def _moved(released: Longs, due: Longs, tick: int, log_decay: float, max_peak: float) -> int:
    times, moved = due.copy(), 0
    allowed = max_peak * _peak(times, log_decay)
    for job in range(len(due)):
        latest = (due[job] // tick - 1) * tick
        for time in range(latest, max(released[job] - 1, latest - _TICKS_TRIED * tick), -tick):
            tried = times.copy()
            place = np.searchsorted(times[:job], time)
            tried[place], tried[place + 1 : job + 1] = time, times[place:job]
            if _peak(tried, log_decay) <= allowed:
                times, moved = tried, moved + 1
                break
    return moved


@numba.njit
def _peak(times: Longs, log_decay: float) -> float:
    load = peak = 1.0
    for place in range(1, len(times)):
        load = load * math.exp(log_decay * (times[place] - times[place - 1])) + 1
        peak = max(peak, load)
    return peak
