"""Model files. Users keep them, so every later version must open those of every earlier one."""

import difflib
import logging
import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from scheduler.core.errors import InputError
from scheduler.core.model import Budget, Model, PastShares
from scheduler.core.settings import Settings
from scheduler.formats.limits import MAX_DURATION, shown
from scheduler.formats.records.toml import read_toml
from scheduler.formats.records.writing import replacing
from scheduler.formats.times import format_duration, parse_duration

#: Version 2 adds `min_risk`, `headroom`, `ageing`, `crowding`, `fatigue` and the `_TABLES`.
VERSION = 2

_TABLES = ("budget", "past_shares")
_DURATIONS = ("tick", "half_life")
_NAMES = [field.name for field in fields(Model)]
#: What a file means by leaving a key out: plain SI. The defaults of `Model` may change; these may not.
_WHEN_ABSENT: dict[str, Any] = {
    "half_life": math.inf,
    "dilution": 0.0,
    "origin_boost": 1.0,
    "calibration": 1.0,
    "headroom": 1.0,
    "ageing": 0.0,
    "crowding": 0.0,
    "fatigue": 0.0,
}

log = logging.getLogger(__name__)


def with_model(settings: Settings, path: Path | None, min_risk: float | None) -> Settings:
    """`settings` with the model in this file, if any, and its threshold unless `min_risk` gives another."""
    model = read_model(path) if path else settings.model
    if min_risk is None and model.min_risk is not None:
        min_risk = model.min_risk
        if differences := _differences(model, settings):
            log.warning(
                "%s: its threshold was chosen for %s, so its budget may not hold. Use that, or fit again",
                *(path, differences),
            )
    return replace(settings, model=model, min_risk=settings.min_risk if min_risk is None else min_risk)


def _differences(model: Model, settings: Settings) -> str:
    """The options that the threshold was chosen for, where they are not those in use."""
    if model.budget is None:
        return ""
    chosen_for = {"tick": model.tick} | asdict(model.budget)
    return " ".join(
        f"--{name.replace('_', '-')} {format_duration(value) if name in ('tick', 'claim_ttl') else value}"
        for name, value in chosen_for.items()
        if value != getattr(settings, name, value)
    )


def read_model(path: Path) -> Model:
    """The keys at the top and the `_TABLES` are the model. Other tables are notes, and are not read."""
    document = read_toml(path)
    version = document.values.get("version", 1)
    if str(version) not in map(str, range(1, VERSION + 1)):
        cause = f"model version {shown(version)} is not known; this release reads up to {VERSION}"
        raise InputError(f"{document.where('version')}: {cause}. Upgrade, or run `fit` again")
    model, given = Model(**_WHEN_ABSENT), set()
    for key, value in document.values.items():
        name = key.lower().replace("-", "_")
        is_note = name not in _NAMES or (name in _TABLES and str(version) == "1")
        if key == "version" or (isinstance(value, dict) and is_note):
            continue
        try:
            model = replace(model, **{name: _parameter(name, value)})
        except InputError as error:
            raise InputError(f"{document.where(key)}: {error}") from None
        given.add(name)
    if missing := [name for name in ("tick", "probability") if name not in given]:
        raise InputError(f"{path}: the model has no {' or '.join(missing)}; `fit` writes a whole one")
    return model


def _parameter(name: str, value: object) -> Any:
    if name not in _NAMES:
        close = difflib.get_close_matches(name, _NAMES, 1)
        raise InputError(f"a model has no {shown(name)}" + (f"; did you mean {close[0]}?" if close else ""))
    if name == "budget":
        return _budget(value)
    if name == "past_shares":
        return _past_shares(value)
    if name == "half_life" and value in (math.inf, "inf"):
        return math.inf
    if name in _DURATIONS:
        return parse_duration(str(value))
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a number, not {shown(value)}")
    return number


def _budget(table: object) -> Budget:
    if isinstance(table, dict) and "claim_ttl" in table:
        table = table | {"claim_ttl": parse_duration(str(table["claim_ttl"]))}
    try:
        return msgspec.convert(table, Budget)
    except msgspec.ValidationError as error:
        raise InputError(f"the table budget is not as `fit` writes it: {error}") from None


def _past_shares(table: object) -> PastShares:
    if not isinstance(table, dict):
        raise InputError("past_shares must be a table of users' ids and their numbers of shares")
    for user, count in table.items():
        if type(count) is not int or not 0 <= count < 2**31:
            advice = "; an id with a dot needs quotes" if isinstance(count, dict) else ""
            raise InputError(f"in past_shares, {shown(user)} must have a count, not {shown(count)}{advice}")
    return tuple(table.items())


def write_model(model: Model, path: Path, notes: Mapping[str, dict[str, Any]] = {}) -> None:
    """Each of the `notes` becomes a table, which must not be named as a part of the model is."""
    parts = asdict(replace(model, past_shares=()))
    values: dict[str, Any] = {"version": VERSION}
    values |= {name: value for name, value in parts.items() if value is not None and name != "past_shares"}
    for name in _DURATIONS:
        values[name] = format_duration(max(1, round(values[name]))) if values[name] <= MAX_DURATION else "inf"
    if model.budget:
        values["budget"]["claim_ttl"] = format_duration(model.budget.claim_ttl)
    values |= notes
    if model.past_shares:
        values["past_shares"] = dict(model.past_shares)  # Last, because it is long.
    with replacing(path) as stream:
        tomli_w.dump(values, stream)
