"""Predicted risk against what then happened."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from replay.recording import Recording
from replay.scoring import NOT_EVER, Truth
from scheduler.core.arrays import Bools, Doubles, Longs, Texts
from scheduler.core.engine import Engine
from scheduler.core.events import Batch, Shares
from scheduler.core.settings import Settings

_EDGES = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1])
_SNAPSHOTS = 64
#: Nearer than this many half-lives to the end of a recording, an exposure may be still to come.
_SETTLING = 4


class Bin(NamedTuple):
    """The pending pairs whose risk was from `low` up to `high`."""

    low: float
    high: float
    pairs: int
    #: Their mean risk, and the share of them that was exposed later.
    predicted: float
    observed: float


def calibration(recording: Recording, settings: Settings, guarded: Texts | None = None) -> list[Bin]:
    """The bins that hold any pair, from snapshots taken after equal numbers of events."""
    truth = Truth(recording, settings, guarded)
    return _binned(_snapshots(recording, settings, guarded, truth, NOT_EVER), _EDGES)


def best_factor(recording: Recording, settings: Settings, guarded: Texts | None) -> float:
    """What to multiply the hazards by for the least squared error of the risks, at horizon 2."""
    truth = Truth(recording, settings, guarded)
    until = truth.history.times[-1] - _SETTLING * settings.model.half_life
    snapshots = _snapshots(recording, replace(settings, horizon=2), guarded, truth, until)
    bins = _binned(snapshots, -np.expm1(-np.append(0, np.geomspace(1e-3, 15, 200))))
    if not bins:
        return 1.0
    _, _, pairs, predicted, observed = np.array(bins).T
    factors = np.geomspace(1 / 32, 32, 401)
    errors = (1 - (1 - predicted) ** factors[:, np.newaxis] - observed) ** 2 @ pairs
    # The second term counts as much as a few wrong pairs: it decides only where there is little evidence.
    return float(factors[np.argmin(errors + 4 * np.log(factors) ** 2)])


def _binned(snapshots: Iterator[tuple[Doubles, Bools]], edges: Doubles) -> list[Bin]:
    sums = np.zeros((3, len(edges) - 1))
    for risk, exposed in snapshots:
        bins = np.searchsorted(edges[1:-1], risk, "right")
        sums += [np.bincount(bins, weights, len(edges) - 1) for weights in (None, risk, exposed)]
    return [
        Bin(low, high, int(pairs), risks / pairs, exposures / pairs)
        for (low, high), (pairs, risks, exposures) in zip(pairwise(edges.tolist()), sums.T.tolist(), strict=True)
        if pairs
    ]


def _snapshots(
    recording: Recording, settings: Settings, guarded: Texts | None, truth: Truth, until: float
) -> Iterator[tuple[Doubles, Bools]]:
    """At some ticks up to `until`, each pending pair's risk and whether its exposure came."""
    times = truth.history.times[truth.history.times <= until]
    if not len(times):
        return
    picked = times[np.linspace(0, len(times) - 1, _SNAPSHOTS).astype(np.int64)]
    instants = np.unique(-(-picked // settings.tick) * settings.tick)
    exposures = np.append(truth.keys[truth.exposed != NOT_EVER], NOT_EVER)
    # Under this policy and threshold the engine estimates every pair and leaves it pending.
    engine = Engine(recording.graph, replace(settings, policy="equidistant", min_risk=1.0), guarded)
    ahead = instants.tolist()[::-1]
    for time, batch in _cut(recording, instants):
        while ahead and ahead[-1] < time:
            for _ in engine.advance(now := ahead.pop()):
                pass
            risk, keys = _pending(engine, truth, now)
            yield risk, exposures[np.searchsorted(exposures, keys)] == keys
        if not ahead:
            return
        for _ in engine.feed(batch):
            pass


def _cut(recording: Recording, instants: Longs) -> Iterator[tuple[int, Batch]]:
    """The events in batches that straddle no instant, each with its first time."""
    for batch in recording.events:
        if isinstance(batch, Shares):
            cuts = np.unique([0, *np.searchsorted(batch.times, instants, "right"), len(batch)]).tolist()
            yield from ((int(batch.times[start]), batch[start:stop]) for start, stop in pairwise(cuts))
        else:
            yield batch.time, batch


def _pending(engine: Engine, truth: Truth, now: int) -> tuple[Doubles, Longs]:
    """Each pending pair's risk, and its key in the truth."""
    alive = {life.claim: number for number, life in enumerate(truth.lives) if life.born <= now}
    lives = np.array([alive.get(name or "", -1) for name in engine.claim_names()], np.int64)
    users = truth.names.find(engine.slot_names())
    risks, keys = [np.zeros(0)], [np.zeros(0, np.int64)]
    for backlog in engine.backlog():
        risks.append(backlog.risk.astype(np.float64))
        keys.append(truth.key(lives[backlog.claim], users[backlog.slot_of_pairs()]))
    return np.concatenate(risks), np.concatenate(keys)
