"""Factors on a share's *hazard*, the rate at which it spreads: by its sharer, and by its claim's history."""

import math
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Doubles, Floats, Ints, Longs, Texts, kernel, texts
from scheduler.core.model import Model, PastShares
from scheduler.core.network.ids import IdTable


class ShareCounts:
    def __init__(self, past: PastShares) -> None:
        self._names = IdTable(texts(user for user, _ in past))
        #: Each user's past shares, by number in `_names`. An unknown id is number -1, so gets the final 0.
        self._counts = np.array([*(count for _, count in past), 0], np.int32)

    def of(self, ids: Texts) -> Ints:
        return self._counts[self._names.find(ids)]

    def fatigue(self, ids: Texts, exponent: float) -> Floats:
        """The factor on the edges from each user: the more they have shared, the less each share spreads."""
        # Python's `pow`, once for each count: numpy's may round differently at another place in an array.
        counts, places = np.unique(self.of(ids), return_inverse=True)
        return np.array([(1 + count) ** -exponent for count in counts.tolist()], np.float32)[places]


class ShareScaling(NamedTuple):
    """A hazard is multiplied by (1 + claim age)^-ageing * sharers^-crowding; a first share's by the boost."""

    origin_boost: float = 1.0
    ageing: float = 0.0
    crowding: float = 0.0
    #: The engine's tick divided by the model's, which converts a claim's age to the model's ticks.
    tick: float = 1.0

    @classmethod
    def of(cls, model: Model, tick: int) -> "ShareScaling":
        scale = tick / model.tick if model.ageing else 1.0
        return cls(float(model.origin_boost), float(model.ageing), float(model.crowding), scale)


@kernel
def share_factors(
    scaling: ShareScaling, users: Ints, ticks: Longs, origin: int, first_tick: int, earlier: int
) -> Doubles:
    """The factor on each share's hazard. Only that of `origin`, the first sharer, can be above 1.

    `users` and `ticks` hold all of one claim's shares in a range of ticks, oldest first. The claim was first
    shared in `first_tick`, and had `earlier` shares before this range.
    """
    factors, factor = np.empty(len(users)), 1.0
    for row in range(len(users) - 1, -1, -1):
        if row == len(users) - 1 or ticks[row] != ticks[row + 1]:
            age, sharers = (ticks[row] - first_tick) * scaling.tick, float(earlier + row + 1)
            factor = math.pow(1 + age, -scaling.ageing) * math.pow(sharers, -scaling.crowding)
        factors[row] = scaling.origin_boost * factor if users[row] == origin else factor
    return factors
