"""Predicted risk against what then happened."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.recording import Recording
from replay.scoring import NOT_EVER, Truth
from scheduler.core.arrays import Bools, Doubles, Texts
from scheduler.core.engine import Engine
from scheduler.core.events import Shares
from scheduler.core.settings import Settings

_EDGES = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
_SNAPSHOTS = 64


class Bin(NamedTuple):
    """The pending pairs whose risk was from `low` up to `high`."""

    low: float
    high: float
    pairs: int
    #: Their mean risk, and the share of them that was exposed later.
    predicted: float
    observed: float


def calibration(recording: Recording, settings: Settings, guarded: Texts | None = None) -> list[Bin]:
    """The bins that hold any pair, from snapshots taken after equal numbers of events.

    The engine runs with the highest `min_risk`, so that it leaves the pairs pending.
    """
    engine = Engine(recording.graph, replace(settings, policy="equidistant", min_risk=1.0), guarded)
    truth = Truth(recording, settings, guarded)
    times = truth.history.times
    picked = times[np.linspace(0, len(times) - 1, _SNAPSHOTS).astype(np.int64)] if len(times) else times
    instants = sorted({settings.tick_of(time) * settings.tick for time in picked.tolist()}, reverse=True)
    sums = np.zeros((3, len(_EDGES) - 1))

    def look_before(time: int) -> None:
        while instants and instants[-1] < time:
            now = instants.pop()
            for _ in engine.advance(now):
                pass
            risk, exposed = _outcomes(engine, truth, now)
            bins = np.searchsorted(_EDGES[1:-1], risk, "right")
            for row, weights in zip(sums, (None, risk, exposed), strict=True):
                row += np.bincount(bins, weights, len(row))

    for batch in recording.events:
        parts = [batch]
        if isinstance(batch, Shares):
            cuts = np.unique([0, *np.searchsorted(batch.times, instants, "right"), len(batch)]).tolist()
            parts = [batch[start:stop] for start, stop in zip(cuts, cuts[1:], strict=False)]
        for part in parts:
            look_before(int(part.times[0]) if isinstance(part, Shares) else part.time)
            for _ in engine.feed(part):
                pass
    return [
        Bin(low, high, int(pairs), risk / pairs, exposed / pairs)
        for low, high, (pairs, risk, exposed) in zip(_EDGES, _EDGES[1:], sums.T.tolist(), strict=False)
        if pairs
    ]


def _outcomes(engine: Engine, truth: Truth, now: int) -> tuple[Doubles, Bools]:
    """Each pending pair's risk, and whether its exposure came."""
    alive = {life.claim: number for number, life in enumerate(truth.lives) if life.born <= now}
    lives = np.array([alive.get(name or "", -1) for name in engine.claim_names()], np.int64)
    users = truth.names.find(engine.slot_names())
    risks, keys = [np.zeros(0)], [np.zeros(0, np.int64)]
    for backlog in engine.backlog():
        risks.append(backlog.risk.astype(np.float64))
        keys.append(truth.key(lives[backlog.claim], users[backlog.slot_of_pairs()]))
    return np.concatenate(risks), np.isin(np.concatenate(keys), truth.keys[truth.exposed != NOT_EVER])
