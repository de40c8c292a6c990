"""Where an option's value comes from: a typer flag, a variable or a file. An error names that place."""

import difflib
import functools
import inspect
import logging
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_type_hints

import typer
from pydantic import SecretStr, ValidationError

from scheduler.core.errors import InputError
from scheduler.formats.limits import shown
from scheduler.formats.reading import Reading
from scheduler.formats.records.toml import read_toml
from scheduler.options.base import Declared, Options

_Result = TypeVar("_Result")
_CONFIG_HELP = (
    "A TOML file of options, keyed by their flags' names. A variable such as PREBUNK_TICK beats it, "
    "and a flag beats both."
)

CONFIG_VARIABLE = "PREBUNK_CONFIG"

_FILE, _VARIABLE, _FLAG = range(3)
_Group = TypeVar("_Group", bound=Options)
_log = logging.getLogger(__name__)


def with_options(command: Callable[..., _Result]) -> Callable[..., _Result]:
    """Replace each parameter that is an `Options` group by the group's flags, and add `--config`.

    Other parameters are left to typer. A field that two groups share is one flag.
    """
    hints = get_type_hints(command, include_extras=True)
    groups: dict[str, type[Options]] = {}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        if type(hints[name]) is type(Options) and issubclass(hints[name], Options):
            groups[name] = hints[name]
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=hints[name]))
    # The prefix keeps a field apart from a parameter of the same name.
    flags = {f"flag_{item.name}": item for group in groups.values() for item in group.declared() if item.flag}
    parameters += [_parameter(name, _annotation(item)) for name, item in flags.items()]
    config = typer.Option("--config", metavar="FILE", help=_CONFIG_HELP, show_default=False)
    parameters.append(_parameter("config_file", Annotated[Path | None, config]))

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> _Result:
        given = {item.name: arguments.pop(name, None) for name, item in flags.items()}
        sources = Sources(given, os.environ, arguments.pop("config_file", None))
        return command(**arguments, **{name: sources.load(group) for name, group in groups.items()})

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _parameter(name: str, annotation: object) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _annotation(item: Declared) -> object:
    """Typer only collects text, or None if the flag is absent. The group does the checking."""
    text = item.field.description or ""
    if item.choices and not all(choice in text for choice in item.choices):
        text += f" One of {', '.join(item.choices)}."
    if item.field.is_required():
        text += " Required."
    elif item.default:
        text += f" Default: {item.default}."
    shared: dict[str, Any] = {"help": text, "rich_help_panel": item.panel, "show_default": False}
    if item.holds(bool):
        flag = f"--{item.key}/--no-{item.key}" if item.default else f"--{item.key}"
        return Annotated[bool | None, typer.Option(flag, **shared)]
    info = typer.Option(f"--{item.key}", metavar=item.metavar, **shared)
    return Annotated[list[str] | None, info] if item.holds(list, tuple, dict) else Annotated[str | None, info]


@dataclass(frozen=True)
class _Given:
    value: Any
    where: str
    #: A value of higher rank overrides one of lower.
    rank: int
    #: What a relative path is relative to.
    folder: Path = Path()


class Sources:
    """Flags by field name, variables, and a TOML file."""

    def __init__(self, flags: Mapping[str, Any], variables: Mapping[str, str], config: Path | None) -> None:
        self._flags, self._variables = flags, variables
        self._file: dict[str, _Given] = {}
        # One file may serve several commands, so a key is known if any command has it.
        known = {item.key: item for group in Options.groups() for item in group.declared()}
        _warn_of_misspelled(variables, [CONFIG_VARIABLE, *(item.variable for item in known.values())])
        if config is None and variables.get(CONFIG_VARIABLE):
            config = Path(variables[CONFIG_VARIABLE])
        if config is not None:
            encoding = flags.get("encoding") or variables.get("PREBUNK_ENCODING") or None
            self._file = _read_config(expanded(config), Reading(encoding=encoding), known)

    def load(self, group: type[_Group]) -> _Group:
        declared = {item.name: item for item in group.declared()}
        given = {name: found for name, item in declared.items() if (found := self._find(item))}
        for pair in group.rivals:
            if len({given[name].rank for name in pair if name in given}) == 2:
                del given[min(pair, key=lambda name: given[name].rank)]
        try:
            return group(**{name: _prepared(declared[name], found) for name, found in given.items()})
        except ValidationError as failure:
            problems = (_problem(error, declared, given) for error in failure.errors())
            raise InputError("; ".join(dict.fromkeys(problems))) from None

    def _find(self, item: Declared) -> _Given | None:
        if self._flags.get(item.name) not in (None, [], ()):
            return _Given(self._flags[item.name], f"--{item.key}", _FLAG)
        # Compose and Kubernetes templates leave an unused variable empty.
        if self._variables.get(item.variable):
            return _Given(self._variables[item.variable], item.variable, _VARIABLE)
        return self._file.get(item.key)


def expanded(path: str | Path) -> Path:
    """With `~` replaced. Unlike `Path.expanduser`, this does not raise for a user who has no home."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _read_config(path: Path, reading: Reading, known: Mapping[str, Declared]) -> dict[str, _Given]:
    document = read_toml(path, reading)
    found: dict[str, _Given] = {}
    entries = list(document.values.items())
    for spelling, value in entries:
        key = re.sub(r"[_ ]", "-", spelling.strip().lower())
        where = f"{document.where(spelling)}: {key if key in known else shown(spelling)}"
        if isinstance(value, dict) and not (key in known and known[key].holds(dict)):
            entries += value.items()  # A table such as [kafka] only groups keys for the reader.
        elif key not in known:
            close = difflib.get_close_matches(key, known, 1)
            raise InputError(f"{where}: no such option" + (f"; did you mean {close[0]}?" if close else ""))
        elif key in found:
            raise InputError(f"{where}: given twice")
        else:
            found[key] = _Given(value, where, _FILE, path.parent)
    return found


def _warn_of_misspelled(variables: Mapping[str, str], known: Sequence[str]) -> None:
    """Only near misses: Kubernetes itself sets PREBUNK_PORT and more for a service named prebunk."""
    names = [name.removeprefix("PREBUNK_") for name in known]
    for variable in variables:
        if variable.startswith("PREBUNK_") and variable not in known:
            for close in difflib.get_close_matches(variable.removeprefix("PREBUNK_"), names, 1, cutoff=0.8):
                _log.warning("%s is not an option and is ignored; did you mean PREBUNK_%s?", variable, close)


def _prepared(item: Declared, given: _Given) -> Any:
    """The value as a flag would give it, so that `tick = 60` in a file is not taken for microseconds."""
    value = given.value
    if item.holds(dict):
        return value if isinstance(value, dict) else _pairs(_listed(value), given)
    if item.holds(list, tuple):
        return _listed(value)
    if isinstance(value, list) and item.key.endswith("servers"):
        value = ",".join(map(str, value))
    if isinstance(value, list | dict):
        raise InputError(f"{given.where}: expected one value, not several")
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if item.holds(SecretStr):
        return text
    text = text.strip()
    if item.holds(Path):
        if not text or "\0" in text:
            raise InputError(f"{given.where}: {shown(text)} is not a file name")
        return given.folder / expanded(text)
    if item.holds(float) and re.fullmatch(r"0,\d+|\d+,\d\d?", text):
        return text.replace(",", ".")
    spellings = {choice.lower().replace("_", "-"): choice for choice in item.choices}
    return spellings.get(text.lower().replace("_", "-"), text)


def _listed(value: object) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    return [part.strip() for part in str(value).split(",")]


def _pairs(parts: list[Any], given: _Given) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for part in parts:
        key, equals, value = map(str.strip, str(part).partition("="))
        if not equals:
            raise InputError(f"{given.where}: expected KEY=VALUE")
        if pairs.setdefault(key, value) != value and given.where == "--field":
            raise InputError(f"{given.where}: {shown(key)} is given twice, and has one source for all inputs")
    return pairs


def _problem(error: Any, declared: Mapping[str, Declared], given: Mapping[str, _Given]) -> str:
    cause: str = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    item = declared.get(error["loc"][0]) if error["loc"] else None
    if item is None:
        return cause
    if error["type"] == "missing":
        flag = f"{item.flag}, " if item.flag else ""
        return f"{item.key} is required: give {flag}{item.variable}, or {item.key} in the --config file"
    if error["type"] != "value_error" and not item.holds(SecretStr, dict):
        cause = f"{cause.partition(', unable to')[0]}, not {shown(error['input'])}"
    cause = cause.removeprefix(f"{item.key} ")
    return f"{given[item.name].where if item.name in given else item.key}: {cause}"
