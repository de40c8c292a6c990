"""Everything that `fit` learns, and its file: the daemon reads the model, and `simulate` the tables."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec

from replay.fitting.cautions import cautions
from replay.fitting.simulation import ChungLu, Curve, Origination, tune
from replay.fitting.threshold import DEFAULT_CAPS, Caps
from replay.fitting.transmission import Contacts, most_likely
from replay.fitting.tuning import Tuning
from replay.recording import Recording
from replay.scoring.history import History
from replay.sources.scenarios import Outbreak
from scheduler.core.arrays import Doubles, Texts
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
    #: What `curve.sharers` came to on that graph.
    simulated: Doubles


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
        *tune(curve, origination, most_likely(contacts, tick, plain=True), len(history.names)),
    )


class _Tables(msgspec.Struct):
    """The part of the file that a simulation needs."""

    chung_lu: ChungLu
    origination: Origination


def write_fit(fit: Fit, path: Path) -> None:
    notes: dict[str, Any] = {
        "evidence": {"claims": fit.claims, "transmissions": fit.transmissions},
        "curve": {
            "period_ticks": fit.curve.period,
            "recorded": fit.curve.sharers.round(2).tolist(),
            "simulated": fit.simulated.round(2).tolist(),
        },
    }
    write_model(fit.model, path, notes | msgspec.to_builtins(_Tables(fit.chung_lu, fit.origination)))


def outbreak_from(path: Path, base: Outbreak) -> Outbreak:
    """`base` with the graph, the spread and the origination rates in a file that `fit` wrote."""
    tick = read_model(path).tick
    try:
        tables = msgspec.convert(read_toml(path).values, _Tables)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {error}; `fit` writes the tables that a simulation needs") from None
    graph, starters = tables.chung_lu, tables.origination
    return replace(
        base,
        users=graph.users,
        scale=graph.scale,
        gamma=graph.gamma,
        probability=graph.probability,
        half_life=graph.half_life_ticks * tick,
        tick=tick,
        rate=math.fsum(starters.rates),
        origination=tuple(starters.by_rank(graph.users).tolist()),
    )
