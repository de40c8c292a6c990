"""Groups of options as the parameters of a typer command."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_type_hints

import typer

from scheduler.options.base import Declared, Options
from scheduler.options.sources import Sources

_Result = TypeVar("_Result")
_CONFIG_HELP = (
    "A TOML file of options, keyed by their flags' names. A variable such as PREBUNK_TICK beats it, "
    "and a flag beats both."
)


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
