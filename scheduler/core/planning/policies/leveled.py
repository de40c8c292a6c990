"""Deliver until the user's load (a leaky bucket of deliveries) is at a level that it will reach anyway.

    pressure = the sum over the pending claims of risk^2 / (1 + 10 * leak * sqrt(wait))
    level    = the higher of  1 + headroom * 3.4 * sqrt(pressure) / (1 + 3.4 * leak)   the peak that is coming
                        and   0.3 + 0.8 * peak                                         the peak that has been
    while load + 1 <= level:
        deliver the claim with the highest risk / wait

where leak = -ln(beta), risk is the chance of exposure, and wait is an early estimate of the ticks until it.
A claim counts for less if it is unlikely, or if load leaks away before it is due. The level follows a square
root because the first few claims in reach foretell others. The second term leaves room under a high past peak
load, so that an exposure on top of the level seldom raises that peak.
The model's headroom is 1, unless `fit` found that claims in reach foretell less than that.
The numbers come from a search on simulated and recorded cascades; see docs/internals/policies.md.
"""

import math

import numpy as np

from scheduler.core.arrays import Bools, Doubles, Floats, Ints, kernel
from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.policies.base import UNTIL_WOKEN, Choice
from scheduler.core.planning.spacing_lp import Solver
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT

_PATIENCE, _GAIN = 10.0, 3.4
_PEAK_BASE, _PEAK_PART = 0.3, 0.8
#: Added to the level when computing how long to skip a user, so that rounding cannot make that too long.
_MARGIN = 1e-4


def choose(estimates: Estimates, loads: CurrentLoads, settings: Settings, solve: Solver) -> Choice:
    leak = -math.log(settings.beta)
    by_wait = 1 / (1 + _PATIENCE * leak * np.sqrt(np.arange(LONGEST_WAIT + 1)))
    gain = settings.model.headroom * _GAIN
    return Choice(*_choose(estimates, loads, leak, by_wait, gain))


@kernel
def _choose(
    estimates: Estimates, current: CurrentLoads, leak: float, by_wait: Doubles, gain: float
) -> tuple[Bools, Ints]:
    indptr, risk, wait = estimates.indptr, estimates.risk, estimates.wait
    loads, peaks = current.load, current.peak
    due, sleep = np.zeros(len(risk), np.bool_), np.ones(len(loads), np.int32)
    for user, load in enumerate(loads):
        start, stop = indptr[user], indptr[user + 1]
        pressure = 0.0
        for pair in range(start, stop):
            pressure += risk[pair] * risk[pair] * by_wait[wait[pair]]
        coming = 1 + gain * math.sqrt(pressure) / (1 + _GAIN * leak)
        level = max(coming, _PEAK_BASE + _PEAK_PART * peaks[user])

        for _ in range(min(int(level - load), stop - start)):
            due[_most_urgent(risk, wait, due, start, stop)] = True
        sleep[user] = _ticks_until(load, level - 1 + _MARGIN, leak)  # Without events, the level only falls.
    return due, sleep


@kernel
def _most_urgent(risk: Floats, wait: Ints, due: Bools, start: int, stop: int) -> int:
    """The pair with the highest risk / wait that is not due yet. Waits ascend, so the scan can end early."""
    best, highest = start, -1.0
    for pair in range(start, stop):
        if highest * wait[pair] >= 1:
            break
        if not due[pair] and risk[pair] > highest * wait[pair]:
            best, highest = pair, risk[pair] / wait[pair]
    return best


@kernel
def _ticks_until(load: float, target: float, leak: float) -> int:
    """Ticks until `load` has decayed to `target`: at least 1, and at most `UNTIL_WOKEN`."""
    if load <= target:
        return 1
    ticks = math.log(load / target) / abs(leak)
    return int(ticks) + 1 if ticks < UNTIL_WOKEN - 1 else UNTIL_WOKEN
