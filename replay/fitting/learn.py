"""Everything that `fit` learns, and its file: the daemon reads the model, and `simulate` the tables."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from replay.fitting.cautions import cautions
from replay.fitting.simulation import ChungLu, Curve, Origination, by_rank, tune
from replay.fitting.threshold import DEFAULT_CAPS, Caps
from replay.fitting.transmission import Contacts, most_likely
from replay.fitting.tuning import Tuning
from replay.recording import Recording
from replay.scoring.history import History
from replay.sources.scenarios import Outbreak
from scheduler.core.arrays import Texts
from scheduler.core.errors import InputError
from scheduler.core.model import Model
from scheduler.core.settings import Settings
from scheduler.formats.files.models import read_model, write_model
from scheduler.formats.records.toml import read_toml


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    #: The evidence: claims, and shares that came in a later tick than a followee's.
    claims: int
    transmissions: int
    cautions: list[str]
    origination: Origination
    curve: Curve
    chung_lu: ChungLu


def fit(
    recording: Recording,
    settings: Settings,
    guarded: Texts | None = None,
    limits: Caps = DEFAULT_CAPS,
    *,
    min_risk: float | None = None,
    part: float = 1.0,
    advance: Callable[[], None] = lambda: None,
) -> Fit:
    """A model for these settings, with the best threshold within `limits`, or else with `min_risk`.

    The graph's own probabilities play a part only in the threshold. The result is the same in every run.
    The recording has this `part` of its stream's claims. `advance` is called for each threshold tried.
    """
    history, tick = History(recording, settings.claim_ttl), settings.tick
    contacts = Contacts.of(history, tick)
    tuning = Tuning(recording, settings, guarded, limits)
    model = tuning.tuned(most_likely(contacts, tick), min_risk, part, advance)
    origination, curve = Origination.of(history, tick), Curve.of(history, tick)
    return Fit(
        model,
        len(history.first_lives()),
        contacts.transmissions,
        cautions(model, settings, history, contacts.transmissions),
        origination,
        curve,
        tune(curve, origination, most_likely(contacts, tick, plain=True), len(history.names)),
    )


class _ChungLu(msgspec.Struct):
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


class _Origination(msgspec.Struct):
    users: list[str]
    rates: list[float]
    standing: list[float]

    def __post_init__(self) -> None:
        if not self.rates or not all(0 < rate < math.inf for rate in self.rates):
            raise ValueError("rates must be one or more numbers above 0")
        if len(self.standing) != len(self.rates) or not all(0 <= part < 1 for part in self.standing):
            raise ValueError("standing must have a number from 0 to below 1 for each rate")


class _Tables(msgspec.Struct):
    chung_lu: _ChungLu
    origination: _Origination


def write_fit(fit: Fit, path: Path) -> None:
    graph, starters, plain = fit.chung_lu, fit.origination, fit.chung_lu.model
    tables = _Tables(
        _ChungLu(graph.users, graph.scale, graph.gamma, plain.probability, plain.half_life / plain.tick),
        _Origination(starters.users.to_pylist(), starters.rates.tolist(), starters.standing.tolist()),
    )
    notes: dict[str, Any] = {
        "evidence": {"claims": fit.claims, "transmissions": fit.transmissions},
        "curve": {
            "period_ticks": fit.curve.period,
            "recorded": fit.curve.sharers.round(2).tolist(),
            "simulated": graph.sharers.round(2).tolist(),
        },
    }
    write_model(fit.model, path, notes | msgspec.to_builtins(tables))


def outbreak_from(path: Path, base: Outbreak) -> Outbreak:
    """`base` with the graph, the spread and the origination rates in a file that `fit` wrote."""
    tick = read_model(path).tick
    try:
        tables = msgspec.convert(read_toml(path).values, _Tables)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {error}; `fit` writes the tables that a simulation needs") from None
    graph, starters = tables.chung_lu, tables.origination
    origination = by_rank(np.array(starters.rates), np.array(starters.standing), graph.users)
    return replace(
        base,
        users=graph.users,
        scale=graph.scale,
        gamma=graph.gamma,
        probability=graph.probability,
        half_life=graph.half_life_ticks * tick,
        tick=tick,
        rate=math.fsum(starters.rates),
        origination=tuple(origination.tolist()),
    )
