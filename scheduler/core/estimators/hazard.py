"""From path weights to a risk and a wait.

A share's hazard keeps a part r of itself each tick. A path of h uncertain hops with weight lambda_h then
brings, within n ticks, an expected lambda_h G_h(n) exposures, where

    G_h(n) = sum over j = h..n of C(j - 1, h - 1) r^(j - h)

That is C(n, h) in plain SI (r = 1), and otherwise tends to (1 - r)^-h. Treating the paths as independent,
the chance of exposure within n ticks is 1 - exp(-sum_h lambda_h G_h(n)). Paths overlap, so it errs early.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Doubles, Floats, kernel
from scheduler.core.backlog import LONGEST_WAIT
from scheduler.core.settings import Settings

#: Stands for the infinite G_h of plain SI.
_ENDLESS = 1e20
#: Below this, x is closer to 1 - exp(-x) and to -ln(1 - x) than floating point would get.
_SMALL = 1e-7


class Curves(NamedTuple):
    #: G_h(n) at [n, h - 1], for n up to `LONGEST_WAIT`; and its limit at [h - 1].
    within: Doubles
    ever: Doubles
    retention: float
    quantile: float

    @classmethod
    def of(cls, settings: Settings) -> "Curves":
        retention = settings.model.retention(settings.tick)
        within = np.zeros((LONGEST_WAIT + 1, settings.horizon - 1))
        arriving = np.zeros(settings.horizon)  # At [h]: the weight of crossing hop h at this very tick.
        for ticks in range(1, LONGEST_WAIT + 1):
            arriving[0] = ticks == 1
            arriving[1:] = arriving[:-1] + retention * arriving[1:]
            within[ticks] = within[ticks - 1] + arriving[1:]
        lifetime = 1 / (1 - retention) if retention < 1 else _ENDLESS
        ever = [min(lifetime, _ENDLESS ** (1 / hops)) ** hops for hops in range(1, settings.horizon)]
        return cls(within, np.array(ever), retention, settings.quantile)


def exposures_for(risk: float) -> float:
    """The expected number of exposures at which the chance of at least one is `risk`."""
    return -math.log1p(-min(risk, 1 - 1e-9))


@kernel
def expected_exposures(hazard: Floats, row: int, weights: Doubles) -> float:
    total = 0.0
    for hop in range(len(weights)):
        total += hazard[row, hop] * weights[hop]
    return total


@kernel
def estimate(curves: Curves, hazard: Floats, row: int, kept: float, exposures: float) -> tuple[float, int]:
    """The risk and wait of one pair, whose weights are `kept * hazard[row]` and sum to `exposures`."""
    risk = 1 - math.exp(-exposures) if exposures > _SMALL else exposures
    part = curves.quantile * risk
    goal = (-math.log(1 - part) if part > _SMALL else part) / kept

    # The one-hop paths alone reach the goal in a time that has a closed form.
    latest = float(LONGEST_WAIT)
    if hazard[row, 0] > 0:
        ticks = goal / hazard[row, 0]
        spent = ticks * (1 - curves.retention)
        if spent <= _SMALL:
            latest = min(latest, ticks)
        elif spent < 1:
            latest = min(latest, math.log(1 - spent) / math.log(curves.retention))
    wait = max(1, math.ceil(latest))

    # Longer paths can only bring that forward.
    too_soon = 1 if len(curves.ever) > 1 else wait
    while wait - too_soon > 1:
        middle = (too_soon + wait) // 2
        reached = 0.0
        for hop in range(len(curves.ever)):
            reached += hazard[row, hop] * curves.within[middle, hop]
        too_soon, wait = (too_soon, middle) if reached >= goal else (middle, wait)
    return risk, wait
