"""What makes a simulation resemble a recording: who starts claims, and a graph on which they grow alike."""

import math
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow.compute as pc

from replay.scoring.history import History
from replay.sources import chung_lu
from replay.sources.si import UNREACHED, Simulator
from scheduler.core.arrays import Doubles, Ints, Longs
from scheduler.core.model import Model
from scheduler.core.units import DAY

_PERIODS = 8
_GAMMAS = (2.1, 2.2, 2.35, 2.5, 2.75, 3.0, 3.5)
_MEAN_DEGREES = (0.25, 128.0)
_BISECTIONS = 9
_CASCADES = 60
#: The graph has the recording's users, or if that is fewer, room for ten mean cascades within these bounds.
_USERS = (2_000, 10_000)


class Origination(msgspec.Struct):
    """The paper's q_i: the users who started a claim, the most frequent first. Any other's rate is 0."""

    #: An erased user's id is left empty.
    users: list[str]
    #: Claims a tick, over the ticks from the first start to the last.
    rates: list[float]
    #: The part of all users who rank higher by followers.
    standing: list[float]

    def __post_init__(self) -> None:
        if not self.rates or not all(0 < rate < math.inf for rate in self.rates):
            raise ValueError("rates must be one or more numbers above 0")
        if len(self.standing) != len(self.rates) or not all(0 <= part < 1 for part in self.standing):
            raise ValueError("standing must have a number from 0 to below 1 for each rate")

    @classmethod
    def of(cls, history: History, tick: int) -> "Origination":
        firsts = history.first_lives()
        origins = [life.sharers.users[life.sharers.since.argmin()] for life in firsts]
        ticks = [-(-life.born // tick) for life in firsts]
        users, counts = np.unique(origins, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        followers = np.diff(history.follows.indptr)
        ranks = np.argsort(np.argsort(-followers, kind="stable"))
        names = pc.if_else(history.erasures.ever[users[order]], "", history.names.texts(users[order]))
        return cls(
            names.to_pylist(),
            (counts[order] / (max(ticks) - min(ticks) + 1)).tolist(),
            (ranks[users[order]] / len(followers)).tolist(),
        )

    @property
    def rate(self) -> float:
        return float(np.sum(self.rates))

    def by_rank(self, user_count: int) -> Doubles:
        """The rates carried over to a graph of this size, best-connected user first."""
        ranks = (np.array(self.standing) * user_count).astype(np.int64)
        return np.bincount(ranks, self.rates, user_count).astype(np.float64)


class Curve(NamedTuple):
    """How a claim grows."""

    #: In ticks: a day, or less if cascades were not seen to last for eight.
    period: int
    #: The mean number of sharers by the end of each period.
    sharers: Doubles

    @classmethod
    def of(cls, history: History, tick: int) -> "Curve":
        """A claim counts towards the periods that ended before the recording did."""
        ticks = -(-history.times // tick)
        shared = [ticks[life.sharers.since] for life in history.first_lives()]
        oldest = max(int(own.max() - own.min()) for own in shared)
        period = max(1, min(DAY // tick, oldest // _PERIODS))
        new, claims = np.zeros((2, _PERIODS))
        for own in shared:
            seen = np.arange(1, _PERIODS + 1) * period <= ticks[-1] - own.min()
            new += seen * _by_period(own - own.min(), period)
            claims += seen
        return cls(period, np.cumsum(new[claims > 0] / claims[claims > 0]))


class ChungLu(msgspec.Struct):
    """A sampled graph with w_i = scale * i^(-1 / (gamma - 1)), and SI with one chance on every edge."""

    users: int
    scale: float
    gamma: float
    probability: float
    half_life_ticks: float

    def __post_init__(self) -> None:
        is_graph = self.users >= 2 and 0 < self.scale < math.inf and self.gamma > 1
        if not (is_graph and self.half_life_ticks > 0):
            raise ValueError("users must be 2 or more, gamma above 1, scale and half_life_ticks above 0")
        if not 0 <= self.probability <= 1:
            raise ValueError("probability must be from 0 to 1")


def tune(curve: Curve, origination: Origination, model: Model, user_count: int) -> tuple[ChungLu, Doubles]:
    """The graph whose cascades grow most like `curve`, and what `Curve.sharers` came to on it.

    For each gamma, it bisects on C until cascades are as large as recorded.
    """
    users = min(user_count, int(np.clip(10 * curve.sharers[-1], *_USERS)))
    # If the graph cannot hold the cascades, the same part of its users is to be reached.
    goal = curve.sharers * (users / user_count if curve.sharers[-1] > users / 2 else 1)
    weights = np.cumsum(origination.by_rank(users)) / origination.rate
    ranks = np.searchsorted(weights, (np.arange(_CASCADES) + 0.5) / _CASCADES)
    half_life = model.half_life / model.tick

    def simulated(scale: float, gamma: float) -> Doubles:
        rng = np.random.default_rng(0)
        graph = chung_lu.sampled(chung_lu.power_law(users, scale, gamma), model.probability, rng)
        simulator = Simulator(graph, half_life)
        new = np.zeros(_PERIODS)
        for origin in np.argsort(-graph.follower_counts(), kind="stable")[ranks].tolist():
            arrival = simulator.cascade(origin, _PERIODS * curve.period, rng)
            new += _by_period(arrival[arrival != UNREACHED], curve.period)
        return np.cumsum(new / _CASCADES)[: len(goal)]

    tries = []
    for gamma in _GAMMAS:
        low, high = _MEAN_DEGREES
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            scale = chung_lu.scale_for(users, middle, gamma)
            sharers = simulated(scale, gamma)
            tries.append((ChungLu(users, scale, gamma, model.probability, half_life), sharers))
            low, high = (low, middle) if np.log(sharers / goal).sum() > 0 else (middle, high)
    return min(tries, key=lambda tried: float((np.log(tried[1] / goal) ** 2).sum()))


def _by_period(ages: Ints | Longs, period: int) -> Doubles:
    """The first period holds the ages from 0 to `period`, both included."""
    periods = np.maximum(ages - 1, 0) // period
    return np.bincount(periods[periods < _PERIODS], minlength=_PERIODS).astype(np.float64)
