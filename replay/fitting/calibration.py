"""Predicted risk against what then happened."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from replay.fitting.sample import guarding_only, some_users
from replay.recording import Recording
from replay.scoring import NOT_EVER, Truth
from replay.scoring.history import History
from scheduler.core import event_time
from scheduler.core.arrays import Bools, Doubles, Longs, Texts
from scheduler.core.engine import Engine
from scheduler.core.events import Activity, Step
from scheduler.core.model import MAX_FACTOR, Model
from scheduler.core.settings import Settings

_EDGES = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
_SNAPSHOTS = 64
#: Nearer than this many half-lives to the end of a recording, an exposure may be still to come.
_SETTLING_HALF_LIVES = 4
#: A model is calibrated on users whom this many shares reach at most.
_MAX_PATHS = 100_000
#: The calibrations to choose from, about a hundredth apart.
_FACTORS = np.geomspace(1 / MAX_FACTOR, MAX_FACTOR, 2_001)
#: Hazards scaled by this give risks so small that they equal the expected exposures.
_TINY = 1e-6
#: Pairs are grouped if their expected exposures lie between the same two of these values.
_GROUP_EDGES = (0.0, *np.geomspace(1e-5, 1e2, 100), math.inf)
#: Moving a factor by e costs as much as this many wrong pairs, so scant evidence moves it little.
_PENALTY = 10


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
    return _bins(_snapshots(recording, settings, guarded), _EDGES)


def calibrated(model: Model, recording: Recording, claim_ttl: int) -> Model:
    """The model with the `calibration` whose risks have the least squared error."""
    history = History(recording, claim_ttl)
    users = history.names.texts(some_users(history, 1, _MAX_PATHS))
    recording = replace(recording, graph=replace(recording.graph, probability=None))
    recording, guarded = guarding_only(users, recording, None)
    scaled = replace(model, calibration=_TINY)
    settings = Settings(tick=model.tick, claim_ttl=claim_ttl, horizon=2, model=scaled)
    until = history.times[-1] - _SETTLING_HALF_LIVES * model.half_life
    snapshots = ((risk / _TINY, exposed) for risk, exposed in _snapshots(recording, settings, guarded, until))

    errors = np.zeros(len(_FACTORS))
    for group in _bins(snapshots, _GROUP_EDGES):
        errors += group.pairs * (-np.expm1(-_FACTORS * group.predicted) - group.observed) ** 2
    best = _FACTORS[np.argmin(errors + _PENALTY * np.log(_FACTORS) ** 2)]
    return replace(model, calibration=float(f"{best:.3g}"))


def _bins(snapshots: Iterable[tuple[Doubles, Bools]], edges: Sequence[float]) -> list[Bin]:
    sums = np.zeros((3, len(edges) - 1))
    for risk, exposed in snapshots:
        bins = np.searchsorted(edges[1:-1], risk, "right")
        sums += [np.bincount(bins, weights, len(edges) - 1) for weights in (None, risk, exposed)]
    return [
        Bin(low, high, int(pairs), risks / pairs, exposures / pairs)
        for (low, high), (pairs, risks, exposures) in zip(pairwise(edges), sums.T.tolist(), strict=True)
        if pairs
    ]


def _snapshots(
    recording: Recording, settings: Settings, guarded: Texts | None, until: float = math.inf
) -> Iterator[tuple[Doubles, Bools]]:
    """At some ticks up to `until`, each pending pair's risk and whether its exposure came."""
    truth = Truth(recording, settings, guarded)
    times = truth.history.times[truth.history.times <= until]
    if not len(times):
        return
    picked = times[np.linspace(0, len(times) - 1, _SNAPSHOTS).astype(np.int64)]
    instants = np.unique(-(-picked // settings.tick) * settings.tick)
    exposures = np.append(truth.keys[truth.exposed != NOT_EVER], NOT_EVER)
    # Under this policy and threshold the engine estimates every pair and leaves it pending.
    engine = Engine(recording.graph, replace(settings, policy="equidistant", min_risk=1.0), guarded)
    ahead = instants.tolist()[::-1]
    for time, step in _split_at(recording, instants):
        while ahead and ahead[-1] < time:
            for _ in event_time.advance(engine, now := ahead.pop()):
                pass
            risk, keys = _pending(engine, truth, now)
            yield risk, exposures[np.searchsorted(exposures, keys)] == keys
        if not ahead:
            return
        for _ in event_time.feed(engine, [step]):
            pass


def _split_at(recording: Recording, instants: Longs) -> Iterator[tuple[int, Step]]:
    """The events in steps that straddle no instant, each with its first time."""
    for step in recording.events:
        if isinstance(step, Activity):
            cuts = np.unique([0, *np.searchsorted(step.times, instants, "right"), len(step)]).tolist()
            yield from ((int(step.times[start]), step[start:stop]) for start, stop in pairwise(cuts))
        else:
            yield step.time, step


def _pending(engine: Engine, truth: Truth, now: int) -> tuple[Doubles, Longs]:
    """Each pending pair's risk, and its key in the truth, by key."""
    alive = {life.claim: number for number, life in enumerate(truth.lives) if life.born <= now}
    lives = np.array([alive.get(name or "", -1) for name in engine.view.claim_names()], np.int64)
    users, history = truth.names.find(engine.view.slot_names()), truth.history
    users = history.erasures.identities(users, np.full_like(users, history.times.searchsorted(now, "right")))
    risks, keys = [np.zeros(0)], [np.zeros(0, np.int64)]
    for estimates in engine.view.estimates():
        risks.append(estimates.risk.astype(np.float64))
        keys.append(truth.key(lives[estimates.claim], users[estimates.slot_of_pairs()]))
    order = np.argsort(np.concatenate(keys))
    return np.concatenate(risks)[order], np.concatenate(keys)[order]
