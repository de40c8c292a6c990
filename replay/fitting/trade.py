"""What a threshold trades, worked out without the engine, for many origin boosts at once.

A pair is scheduled once its risk reaches the threshold, so all that matters is the highest risk that it
had while a prebunk was still early enough. This finds that for each pair at horizon 2, and leaves out
that a policy may have no room. That is close enough to choose a boost, and to start the search for a
threshold near its end.

Risks are counted here as expected exposures, -ln(1 - risk), at a `calibration` of 1.
"""

from dataclasses import replace
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from replay.scoring import NOT_EVER, Truth
from replay.scoring.history import Links
from scheduler.core.arrays import Doubles, Floats, Ints, Longs, kernel
from scheduler.core.model import Model

_BOOSTS = 2.0 ** np.arange(-1, 10)
_LOG_EDGES = np.log(np.geomspace(1e-9, 1e7, 1_500))
#: The likelihood's boost stays unless another warns of this many times as much.
_WORTH_IT = 1.03
#: Boosts that come this near the best are as good, and the middle one is taken.
_AS_GOOD = 0.99


class _Follows(NamedTuple):
    """`Links` in the plain arrays that a kernel takes."""

    indptr: Ints
    followers: Ints
    since: Ints
    until: Ints

    @classmethod
    def of(cls, links: Links, numbers: Longs) -> "_Follows":
        """The followers get these `numbers`."""
        columns = links.indptr, numbers[links.to.users], links.to.since, links.to.until
        return cls(*(np.array(column, np.int32) for column in columns))


class Trade(NamedTuple):
    #: The first is the model's own.
    boosts: Doubles
    #: At [boost, bin], the pairs that got at least that high: those exposed later, and the others.
    warned: Doubles
    needless: Doubles
    exposures: int

    @classmethod
    def of(cls, model: Model, truth: Truth, followers: Ints) -> "Trade":
        """`followers` counts them by user, in the graph as loaded. The model must have a half-life."""
        history, tick, retention = truth.history, model.tick, model.retention(model.tick)
        count, boosts = len(history.names), np.append(model.origin_boost, _BOOSTS)
        followers = np.pad(followers, (0, count - len(followers)))
        weights = replace(model, calibration=1.0).edge_hazards(tick, followers) / np.float32(1 - retention)
        audience = history.follows.into(history.ever_guarded)
        inner = _Follows.of(history.follows.into(np.diff(audience.indptr) > 0), np.arange(count))
        slots = np.cumsum(history.ever_guarded) - 1
        outer = _Follows.of(audience, slots)
        needed = truth.exposed != NOT_EVER
        # The last tick that is a whole tick before the exposure, or else that is before the user's own share.
        last_ticks = np.where(needed, truth.exposed // tick, -(-truth.shared // tick)) - 1

        counts = np.zeros((2, len(boosts), len(_LOG_EDGES)))
        for life, rows in zip(truth.lives, starmap(slice, pairwise(truth.bounds)), strict=True):
            deadlines, exposed = np.full(len(truth.guarded), NOT_EVER), np.zeros(len(truth.guarded), np.int64)
            deadlines[slots[truth.users[rows]]] = last_ticks[rows]
            exposed[slots[truth.users[rows]]] = needed[rows]
            users, steps, _ = life.sharers.where(np.argsort(life.sharers.since))
            ticks = -(-history.times[steps] // tick)
            peaks = _highest(inner, outer, users, steps, ticks, weights[users], retention, boosts, deadlines)
            reached = np.flatnonzero(peaks[:, 0])
            bins = np.interp(np.log(peaks[reached]), _LOG_EDGES[[0, -1]], [0, len(_LOG_EDGES) - 1])
            np.add.at(counts, (exposed[reached, None], np.arange(len(boosts)), bins.astype(np.int64)), 1)
        needless, warned = counts[..., ::-1].cumsum(axis=2)[..., ::-1]
        return cls(boosts, warned, needless, int(np.count_nonzero(needed)))

    def joined(self, other: "Trade") -> "Trade":
        """Of one model, on the claims of both."""
        return Trade(
            self.boosts,
            self.warned + other.warned,
            self.needless + other.needless,
            self.exposures + other.exposures,
        )

    def cut(self, boost: float, volume: float) -> float:
        """A threshold, in expected exposures, that comes to about this multiple of `delayed`'s volume."""
        needless = self.needless[self.boosts.tolist().index(boost)]
        allowed = np.clip(self._allowed(volume), 0, max(needless[0] - 1, 0))
        return float(np.exp(_LOG_EDGES[np.argmax(needless <= allowed[:, None], axis=1)].mean()))

    def best_boost(self, volume: float) -> float:
        """The boost that warns of most at about this volume.

        The likelihood's is about the next share alone. But a first share also foretells the cascade that
        is to come, which no path of two hops shows, so a higher boost is usually the better guide.
        """
        curves = zip(self.needless[:, ::-1], self.warned[:, ::-1], strict=True)
        gains = np.array([np.interp(self._allowed(volume), *curve).sum() for curve in curves])
        if gains.max() <= _WORTH_IT * gains[0]:
            return float(self.boosts[0])
        good = _BOOSTS[gains[1:] >= _AS_GOOD * gains.max()]
        return float(good[len(good) // 2])

    def _allowed(self, volume: float) -> Doubles:
        """Several counts of needless prebunks: at any one, a single large cascade could tip the answer."""
        return (volume - 1) * self.exposures * np.linspace(0.5, 1.5, 9)


@kernel
def _highest(
    inner: _Follows,
    outer: _Follows,
    sharers: Ints,
    steps: Ints,
    ticks: Longs,
    weights: Floats,
    retention: float,
    boosts: Doubles,
    deadlines: Longs,
) -> Doubles:
    """At [slot, boost], the most exposures expected from one claim at a tick up to the slot's deadline."""
    highest = np.zeros((len(deadlines), len(boosts)))
    by_origin, by_others = np.zeros(len(deadlines)), np.zeros(len(deadlines))
    as_of = np.full(len(deadlines), ticks[0])
    paths, reached = np.zeros(len(deadlines), np.int32), np.empty(len(deadlines), np.int32)
    for share, sharer in enumerate(sharers):
        step, count = steps[share], 0
        for first in range(inner.indptr[sharer], inner.indptr[sharer + 1]):
            if inner.since[first] <= step < inner.until[first]:
                between = inner.followers[first]
                for second in range(outer.indptr[between], outer.indptr[between + 1]):
                    slot = outer.followers[second]
                    if outer.since[second] <= step < outer.until[second] and ticks[share] <= deadlines[slot]:
                        if not paths[slot]:
                            reached[count] = slot
                            count += 1
                        paths[slot] += 1
        for slot in reached[:count]:
            kept = retention ** float(ticks[share] - as_of[slot])
            by_origin[slot] *= kept
            by_others[slot] *= kept
            (by_others if share else by_origin)[slot] += paths[slot] * weights[share]
            as_of[slot], paths[slot] = ticks[share], 0
            for place, boost in enumerate(boosts):
                highest[slot, place] = max(highest[slot, place], boost * by_origin[slot] + by_others[slot])
    return highest
