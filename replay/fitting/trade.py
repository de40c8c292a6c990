"""What a threshold trades, worked out without the engine, and the model that makes the trade best.

A pair is scheduled once its risk reaches the threshold, so all that matters is the highest risk that it
had while a prebunk was still early enough. This finds that for each pair at horizon 2, and leaves out
that a policy may have no room. That is close enough to rank pairs by, and to start the search for a
threshold near its end.

Risks are counted here as expected exposures, -ln(1 - risk), at a `calibration` of 1.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from replay.fitting.sample import paths_to
from replay.scoring import NOT_EVER, Truth
from replay.scoring.spans import Links
from scheduler.core.arrays import (
    NO_INTS,
    Bools,
    Doubles,
    Ints,
    Longs,
    Texts,
    as_array,
    kernel,
    new_list,
    texts,
)
from scheduler.core.model import MAX_EXPONENT, Model
from scheduler.core.network.scaling import ShareCounts

#: Bounds on the dilution, the logarithm of the origin boost, the ageing, the crowding and the fatigue.
_BOUNDS = (0, MAX_EXPONENT), (math.log(0.1), math.log(512)), *[(0, MAX_EXPONENT)] * 3
#: Bounds on the slope of log odds against log risk. A steeper one could replace the terms, and flatten risks.
_SLOPE_BOUNDS = 0.1, 1.5
#: A ridge penalty: moving an exponent by 1 costs as much as this many wrong pairs.
_PENALTY = 5
#: Tuning raises no model's probability above this. The calibration makes up the rest.
_MAX_PROBABILITY = 0.5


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
    """Pairs of a claim and a user, each with the shares that reached it in time. It suits any model."""

    #: By share: its user, its tick, and what each of the `_exponents` but the last is multiplied by.
    sharers: Texts
    ticks: Longs
    terms: Doubles
    #: By pair: how many rows it has, and whether it was exposed later.
    lengths: Longs
    exposed: Bools
    #: By row, each pair's oldest first: a share, and the number of its paths to the user.
    share: Ints
    paths: Ints
    #: All exposures, thinned as the pairs are.
    exposures: float

    @classmethod
    def of(cls, truth: Truth, followers: Ints, tick: int, max_paths: int = 8_000_000) -> "Trade":
        """`followers` has each user's count in the loaded graph. Beyond `max_paths`, pairs are sampled."""
        history, rng = truth.history, np.random.default_rng(0)
        count, guarded = len(history.names), len(truth.guarded)
        log_followers = np.log(np.maximum(np.pad(followers, (0, count - len(followers))), 1))
        audience, slots = history.follows.into(history.ever_guarded), np.cumsum(history.ever_guarded) - 1
        inner = _Follows.of(history.follows.into(np.diff(audience.indptr) > 0), np.arange(count))
        outer, needed = _Follows.of(audience, slots), truth.exposed != NOT_EVER
        # The last tick that is a whole tick before the exposure, or else that is before the user's own share.
        last_ticks = np.where(needed, truth.exposed // tick, -(-truth.shared // tick)) - 1
        kept = min(1, max_paths / max(paths_to(history, 2)[history.ever_guarded].sum(), 1))

        claims = []
        for life, rows in zip(truth.lives, starmap(slice, pairwise(truth.bounds)), strict=True):
            deadlines, exposed = np.full(guarded, NOT_EVER), np.zeros(guarded, np.bool_)
            deadlines[slots[truth.users[rows]]] = last_ticks[rows]
            exposed[slots[truth.users[rows]]] = needed[rows]
            users, steps, _ = life.sharers.where(np.argsort(life.sharers.since))
            ticks = -(-history.times[steps] // tick)
            deadlines[rng.random(guarded) >= kept] = ticks[0] - 1
            slot, share, paths = _rows(inner, outer, users, steps, ticks, deadlines)
            order, (reached, lengths) = np.argsort(slot, kind="stable"), np.unique(slot, return_counts=True)
            is_origin = np.arange(len(users)) == 0
            ages, crowds = ticks - ticks[0], ticks.searchsorted(ticks, "right")
            terms = np.column_stack([-log_followers[users], is_origin, -np.log1p(ages), -np.log(crowds)])
            pairs = lengths, exposed[reached], share[order], paths[order]
            exposures = kept * int(np.count_nonzero(needed[rows]))
            claims.append(cls(history.names.texts(users), ticks, terms, *pairs, exposures))
        return cls.join(claims)

    @classmethod
    def join(cls, parts: list["Trade"]) -> "Trade":
        firsts = np.cumsum([0, *(len(part.ticks) for part in parts)]).tolist()
        shifted = [
            part._replace(share=part.share + first) for part, first in zip(parts, firsts, strict=False)
        ]
        sharers, *columns, exposures = zip(*shifted or [_NO_CLAIMS], strict=True)
        return cls._make([pa.concat_arrays(sharers), *map(np.concatenate, columns), sum(exposures)])

    def highest(self, model: Model) -> Doubles:
        """By pair, the most exposures that it expects in time. The model must have a half-life."""
        retention = model.retention(model.tick)
        alone = -math.log1p(-model.probability) / (1 - retention)
        return alone * self._highest(self._terms(model) @ _exponents(model), retention)[0]

    def threshold_for(self, model: Model, volume: float) -> float:
        """A threshold, in expected exposures, that comes to about this multiple of `delayed`'s volume."""
        needless = np.sort(self.highest(model)[~self.exposed])[::-1]
        # Several counts of needless prebunks: at any one, a single large cascade could tip the answer.
        allowed = (volume - 1) * self.exposures * np.linspace(0.5, 1.5, 9)
        places = np.minimum(allowed.astype(np.int64), len(needless) - 1)
        return float(np.exp(np.log(needless[places]).mean())) if len(needless) else 1.0

    def log_loss(self, model: Model) -> float:
        """The logistic loss of telling the exposed pairs from the others by their highest risk."""
        return self._fitted(model, [(each, each) for each in _exponents(model)])[0] * len(self.exposed)

    def tuned(self, model: Model) -> Model:
        """The model with the exponents that minimise `log_loss`.

        The maximum-likelihood exponents are about the next share alone. But an early share also foretells
        the cascade that is to come, which no path of two hops shows.
        """
        dilution, log_boost, *others = self._fitted(model, _BOUNDS)[1].round(2).tolist()
        boost, (ageing, crowding, fatigue) = float(f"{math.exp(log_boost):.3g}"), others
        tuned = replace(model, dilution=dilution, origin_boost=boost)
        tuned = replace(tuned, ageing=ageing, crowding=crowding, fatigue=fatigue)
        # The shares keep their mean hazard.
        before, after = (np.exp(self._terms(model) @ _exponents(each)).sum() for each in (model, tuned))
        probability = -math.expm1(math.log1p(-model.probability) * before / after)
        return replace(tuned, probability=min(probability, max(model.probability, _MAX_PROBABILITY)))

    def _fitted(self, model: Model, bounds: Sequence[tuple[float, float]]) -> tuple[float, Doubles]:
        """The least loss for each pair, and the exponents that give it."""
        from scipy.optimize import minimize  # Slow to import.
        from scipy.special import expit

        start, terms, retention = _exponents(model), self._terms(model), model.retention(model.tick)
        if self.exposed.all() or not self.exposed.any():
            return 0.0, start
        centre = float(np.log(self._highest(terms @ start, retention)[0]).mean())

        def loss(point: Doubles) -> tuple[float, Doubles]:
            (bias, slope), moved = point[:2], point[2:] - start
            highest, parts = self._highest(terms @ point[2:], retention)
            logs = np.log(highest) - centre
            errors = expit(odds := bias + slope * logs) - self.exposed
            by_share = np.bincount(self.share, np.repeat(errors, self.lengths) * parts, len(self.ticks))
            total = np.logaddexp(0, odds).sum() - odds[self.exposed].sum() + _PENALTY * (moved**2).sum()
            by_term = slope * (by_share[:, None] * terms).sum(axis=0) + 2 * _PENALTY * moved
            return total / len(logs), np.array([errors.sum(), (errors * logs).sum(), *by_term]) / len(logs)

        ranges = [(None, None), _SLOPE_BOUNDS, *bounds]
        best = minimize(loss, [-2, 1, *start], jac=True, bounds=ranges, options={"ftol": 1e-7})
        return best.fun, best.x[2:]

    def _terms(self, model: Model) -> Doubles:
        return np.column_stack([self.terms, -np.log1p(ShareCounts(model.past_shares).of(self.sharers))])

    def _highest(self, log_weights: Doubles, retention: float) -> tuple[Doubles, Doubles]:
        return _highest(self.lengths, self.share, self.paths, self.ticks, np.exp(log_weights), retention)


_NO_LONGS = np.zeros(0, np.int64)
_NO_CLAIMS = Trade(texts(()), _NO_LONGS, np.zeros((0, 4)), _NO_LONGS, np.zeros(0, bool), NO_INTS, NO_INTS, 0)


def _exponents(model: Model) -> Doubles:
    log_boost = math.log(model.origin_boost)
    return np.array([model.dilution, log_boost, model.ageing, model.crowding, model.fatigue])


@kernel
def _rows(
    inner: _Follows, outer: _Follows, sharers: Ints, steps: Ints, ticks: Longs, deadlines: Longs
) -> tuple[Ints, Ints, Ints]:
    """Each slot that a share of one claim reaches by its deadline, that share, and by how many paths."""
    slots, shares, counts = new_list(), new_list(), new_list()
    paths = np.zeros(len(deadlines), np.int32)
    for share, sharer in enumerate(sharers):
        step = steps[share]
        for first in range(inner.indptr[sharer], inner.indptr[sharer + 1]):
            if inner.since[first] <= step < inner.until[first]:
                between = inner.followers[first]
                for second in range(outer.indptr[between], outer.indptr[between + 1]):
                    slot = outer.followers[second]
                    if outer.since[second] <= step < outer.until[second] and ticks[share] <= deadlines[slot]:
                        if not paths[slot]:
                            slots.append(slot)
                        paths[slot] += 1
        for slot in slots[len(counts) :]:
            shares.append(np.int32(share))
            counts.append(paths[slot])
            paths[slot] = 0
    return as_array(slots), as_array(shares), as_array(counts)


@kernel
def _highest(
    lengths: Longs, share: Ints, paths: Ints, ticks: Longs, weights: Doubles, retention: float
) -> tuple[Doubles, Doubles]:
    """By pair, the highest that the fading sum of its rows' weights gets. By row, its part of that."""
    highest, parts, kept, start = np.zeros(len(lengths)), np.zeros(len(share)), np.ones(len(share)), 0
    for pair, length in enumerate(lengths):
        total, top = 0.0, start
        for row in range(start, start + length):
            if row > start and ticks[share[row]] > ticks[share[row - 1]]:
                kept[row] = retention ** (ticks[share[row]] - ticks[share[row - 1]])
            total = total * kept[row] + paths[row] * weights[share[row]]
            if total > highest[pair]:
                highest[pair], top = total, row
        left = 1 / highest[pair]
        for row in range(top, start - 1, -1):
            parts[row] = left * paths[row] * weights[share[row]]
            left *= kept[row]
        start += length
    return highest, parts
