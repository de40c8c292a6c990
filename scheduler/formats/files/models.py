"""Model files. Users keep them, so every later version must open those of every earlier one."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import tomli_w

from scheduler.core.errors import InputError
from scheduler.core.model import Model
from scheduler.formats.limits import MAX_DURATION, shown
from scheduler.formats.records.toml import read_toml
from scheduler.formats.records.writing import replacing
from scheduler.formats.times import format_duration, parse_duration

VERSION = 1

_DURATIONS = ("tick", "half_life")
_NAMES = [field.name for field in fields(Model)]
#: What a file means by leaving a key out: plain SI. The defaults of `Model` may change; these may not.
_WHEN_ABSENT: dict[str, Any] = {
    "half_life": math.inf,
    "dilution": 0.0,
    "origin_boost": 1.0,
    "calibration": 1.0,
}


def read_model(path: Path) -> Model:
    """The keys at the top are the model. Tables below them are notes, which are not read."""
    document = read_toml(path)
    version = document.values.get("version", 1)
    if str(version) not in map(str, range(1, VERSION + 1)):
        cause = f"model version {shown(version)} is not known; this release reads up to {VERSION}"
        raise InputError(f"{document.where('version')}: {cause}. Upgrade, or run `fit` again")
    model, given = Model(**_WHEN_ABSENT), set()
    for key, value in document.values.items():
        name = key.lower().replace("-", "_")
        if key == "version" or (isinstance(value, dict) and name not in _NAMES):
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


def write_model(model: Model, path: Path, notes: Mapping[str, Any] | None = None) -> None:
    """Each mapping in `notes` becomes a table. Their other values go in the table `notes`."""
    values = {"version": VERSION, **_plain(asdict(model))}
    for name in _DURATIONS:
        values[name] = format_duration(max(1, round(values[name]))) if values[name] <= MAX_DURATION else "inf"
    for key, value in _plain(notes or {}).items():
        if isinstance(value, dict) and key not in values:
            values[key] = value
        else:
            values.setdefault("notes", {})[key] = value
    with replacing(path) as stream:
        tomli_w.dump(values, stream)


def _plain(value: Any) -> Any:
    """TOML has no null, and its writer knows nothing of numpy."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
