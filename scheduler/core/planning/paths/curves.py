"""Converts path weights to a *risk* (the chance of exposure) and a *wait* (a low quantile of its delay).

A share's hazard (its rate of spread) keeps a fraction r of itself each tick. Paths of h uncertain hops with
total weight lambda_h then bring, within n ticks, an expected lambda_h G_h(n) exposures, where

    G_h(n) = sum over j = h..n of C(j - 1, h - 1) r^(j - h)

That is C(n, h) in plain SI (r = 1), and otherwise tends to (1 - r)^-h. Treating the paths as independent,
the chance of exposure within n ticks is 1 - exp(-sum_h lambda_h G_h(n)). Paths overlap, so it errs high.
"""

import math
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Doubles, Floats, Ints, inner, kernel
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT

#: A finite stand-in for the limit of G_h when shares never decay (r = 1).
_NEARLY_INFINITE = 1e20


class Curves(NamedTuple):
    #: `cumulative[h - 1, n]` is G_h(n) for n below `LONGEST_WAIT`, and `asymptote[h - 1]` is its limit.
    cumulative: Doubles
    asymptote: Doubles
    retention: float
    quantile: float

    @classmethod
    def of(cls, settings: Settings) -> "Curves":
        retention, hops = settings.model.retention(settings.tick), range(1, settings.horizon)
        steps = [
            [math.comb(j - 1, h - 1) * retention ** (j - h) if j >= h else 0.0 for j in range(LONGEST_WAIT)]
            for h in hops
        ]
        lifetime = 1 / (1 - retention) if retention < 1 else _NEARLY_INFINITE
        asymptote = [min(lifetime, _NEARLY_INFINITE ** (1 / h)) ** h for h in hops]
        return cls(np.cumsum(steps, axis=1), np.array(asymptote), retention, settings.quantile)

    def estimate(self, weights: Doubles) -> tuple[Floats, Ints]:
        """The risk and wait (ticks) of each (user, claim) pair, from its lambda_h at [h - 1, pair]."""
        risk, goal = _risks(weights, self.asymptote, self.quantile)
        if len(weights) == 1:
            return risk, _waits_for_one_hop(weights[0], goal, self.retention)
        return risk, _search_waits(weights, goal, self.cumulative)


def exposures_for(risk: float) -> float:
    """The expected number of exposures at which the chance of at least one is `risk`."""
    return -math.log1p(-min(risk, 1 - 1e-9))


# A tick may need ten million exps and logs. The next two functions use series, which vectorise, unlike libm.
@inner
def _to_chances(values: Doubles) -> None:
    """Replace each x by 1 - exp(-x), to within 1e-9: a series at x / 64, then six doublings of x."""
    # The passes are separate loops, because in a single loop each step would stall on the one before.
    for place in range(len(values)):
        x = min(values[place], 40.0) * (1 / 64)
        values[place] = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    for _ in range(3):
        for place in range(len(values)):
            chance = values[place] * (2 - values[place])
            values[place] = chance * (2 - chance)


@kernel
def _exposures_for_chance(chance: float) -> float:
    """-ln(1 - chance), by a series whose relative error is under 1e-6 for a chance of up to a half."""
    z = chance / (2 - chance)
    y = z * z
    return 2 * z * (1 + y * (1 / 3 + y * (1 / 5 + y * (1 / 7 + y * (1 / 9 + y * (1 / 11))))))


@kernel
def _risks(weights: Doubles, asymptote: Doubles, quantile: float) -> tuple[Floats, Doubles]:
    """Each pair's risk, and its *goal*: the expected exposures that give a chance of `quantile` * risk."""
    risk, goal = np.empty(weights.shape[1], np.float32), np.zeros(weights.shape[1])
    for hop in range(len(asymptote)):
        row, limit = weights[hop], asymptote[hop]
        for pair in range(len(goal)):
            goal[pair] += row[pair] * limit
    _to_chances(goal)
    for pair in range(len(goal)):
        risk[pair], goal[pair] = goal[pair], _exposures_for_chance(quantile * goal[pair])
    return risk, goal


@kernel
def _waits_for_one_hop(weight: Doubles, goal: Doubles, retention: float) -> Ints:
    """`_search_waits` for one path length, in closed form, as G_1 is a geometric sum. Overwrites `goal`."""
    wait = np.empty(len(goal), np.int32)
    per_log = -1 / math.log(retention) if retention < 1 else 0.0
    for pair in range(len(goal)):
        goal[pair] /= weight[pair]
    for pair in range(len(goal) if retention < 1 else 0):
        goal[pair] = _exposures_for_chance(goal[pair] * (1 - retention)) * per_log
    for pair in range(len(goal)):
        wait[pair] = np.ceil(max(min(goal[pair], LONGEST_WAIT), 1.0))
    return wait


@kernel
def _search_waits(weights: Doubles, goal: Doubles, cumulative: Doubles) -> Ints:
    """Each pair's wait: the fewest ticks, up to `LONGEST_WAIT`, in which it expects `goal` exposures."""
    # One binary search per pair. All advance a step together, so the CPU never idles on one comparison.
    too_soon, reached = np.zeros(len(goal), np.uint32), np.empty(len(goal))
    step = np.uint32(LONGEST_WAIT // 2)
    while step:
        reached[:] = 0
        for hop in range(len(weights)):
            row, curve = weights[hop], cumulative[hop, step:]
            for pair in range(len(goal)):
                reached[pair] += row[pair] * curve[too_soon[pair]]
        for pair in range(len(goal)):
            too_soon[pair] += step * (reached[pair] < goal[pair])
        step = np.uint32(step // 2)
    wait = np.empty(len(goal), np.int32)
    for pair in range(len(goal)):
        wait[pair] = too_soon[pair] + 1
    return wait
