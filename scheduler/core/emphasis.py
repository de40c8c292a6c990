"""How much a share counts for, by its place in its claim's history."""

import math
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Doubles, Ints, Longs, kernel
from scheduler.core.model import Model


class Emphasis(NamedTuple):
    """As in `Model`. By default all shares count alike."""

    origin_boost: float = 1.0
    ageing: float = 0.0
    crowding: float = 0.0
    #: The engine's tick, in the model's.
    tick: float = 1.0

    @classmethod
    def of(cls, model: Model, tick: int) -> "Emphasis":
        scale = tick / model.tick if model.ageing else 1.0
        return cls(float(model.origin_boost), float(model.ageing), float(model.crowding), scale)


@kernel
def share_factors(
    emphasis: Emphasis, users: Ints, ticks: Longs, origin: int, first_tick: int, earlier: int
) -> Doubles:
    """For all of a claim's shares in some ticks, oldest first, before which it had so many `earlier` ones.

    Only the origin's can be above 1.
    """
    factors, factor = np.empty(len(users)), 1.0
    for row in range(len(users) - 1, -1, -1):
        if row == len(users) - 1 or ticks[row] != ticks[row + 1]:
            age, sharers = (ticks[row] - first_tick) * emphasis.tick, float(earlier + row + 1)
            factor = math.pow(1 + age, -emphasis.ageing) * math.pow(sharers, -emphasis.crowding)
        factors[row] = emphasis.origin_boost * factor if users[row] == origin else factor
    return factors
