"""The third experiment, which is ours: how far claims spread when only so many pushes may be sent in a tick.

As in the second, pushes change what happens next. A prebunk without a push does nothing.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.guarding import part_of
from replay.paper.setting import SETTINGS, Plan
from replay.paper.spread import World, closed_loop
from replay.sources.scenarios import Outbreak
from replay.sources.si import UNREACHED
from scheduler.core.arrays import Longs, texts
from scheduler.core.settings import MaxRate

FIRST_COME, BEST_CONNECTED, OURS = "first-come", "best-connected", "priority"
#: The chance that a push stops its reader from sharing the claim.
EFFICACY = 0.5
#: By name, the ticks in which a share's influence halves. The paper's shares never fade; recorded ones do.
HALF_LIVES = {"plain SI": math.inf, "fading": 6}


class Capped(NamedTuple):
    spreading: str
    #: Pushes a tick.
    cap: int
    rule: str
    #: The part of the users who are guarded, best-connected first.
    guarded: float
    #: By run.
    shares: Longs


def measure(outbreak: Outbreak, plan: Plan) -> Iterator[list[Capped]]:
    """For one way of spreading and one cap at a time, every rule's result."""
    for spreading, half_life in HALF_LIVES.items():
        yield from _by_cap(replace(outbreak, name=spreading, half_life=half_life * outbreak.tick), plan)


def _by_cap(outbreak: Outbreak, plan: Plan) -> Iterator[list[Capped]]:
    worlds = [World.draw(outbreak, seed) for seed in plan.run_seeds()[: plan.capped_runs]]

    def run(cap: int, rule: str, fraction: float) -> Capped:
        rate = MaxRate(cap, SETTINGS.tick, is_first_come=rule != OURS)
        settings = replace(SETTINGS, policy="delayed", max_rate=rate)
        guarded = texts(map(str, range(part_of(outbreak.users, fraction))))
        ages = (closed_loop(world, settings, guarded, EFFICACY, outbreak.ticks) for world in worlds)
        shares = np.array([np.count_nonzero(each != UNREACHED) for each in ages])
        return Capped(outbreak.name, cap, rule, fraction, shares)

    for cap in plan.caps:
        # The paper's rule gets its best fraction, in hindsight.
        hubs = (run(cap, BEST_CONNECTED, fraction) for fraction in plan.fractions if fraction)
        yield [run(cap, FIRST_COME, 1.0), min(hubs, key=lambda each: each.shares.sum()), run(cap, OURS, 1.0)]
