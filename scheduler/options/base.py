"""How an option is declared."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, ClassVar, Literal, TypeAlias, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SecretStr
from pydantic.fields import FieldInfo

from scheduler.formats.times import format_duration, parse_duration

_DURATION = BeforeValidator(lambda value: parse_duration(value) if isinstance(value, str) else value)
#: Microseconds. A user writes `60s`.
Duration: TypeAlias = Annotated[int, _DURATION]


class Options(BaseModel):
    """A group of options. A field may be text, a number, a switch, a path, a choice, a list or a dict."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    #: The heading of the group's own fields in `--help`.
    panel: ClassVar[str] = "Options"
    #: Pairs of fields that exclude each other. A flag for one drops a variable or a key for the other.
    rivals: ClassVar[tuple[tuple[str, str], ...]] = ()

    @classmethod
    def declared(cls) -> list["Declared"]:
        owners = [base for base in reversed(cls.__mro__) if issubclass(base, Options)]
        return [
            Declared(name, field, next(owner.panel for owner in owners if name in owner.model_fields))
            for name, field in cls.model_fields.items()
        ]

    @classmethod
    def groups(cls) -> Iterator[type["Options"]]:
        """Every group that has been imported."""
        for group in cls.__subclasses__():
            yield group
            yield from group.groups()


def option(default: Any, help: str, *, metavar: str | None = None, **rules: Any) -> Any:
    """Declare a field. A default of `...` makes it required; `rules` are pydantic's, such as `ge=1`."""
    return Field(default, description=help, json_schema_extra={"metavar": metavar}, **rules)


@dataclass(frozen=True)
class Declared:
    """One option's flag, variable, TOML key and help, derived from its field."""

    name: str
    field: FieldInfo
    panel: str

    @property
    def key(self) -> str:
        return self.name.rstrip("_").replace("_", "-")

    @property
    def variable(self) -> str:
        return f"PREBUNK_{self.key.replace('-', '_').upper()}"

    @property
    def flag(self) -> str | None:
        """None for a secret, since other users of a machine can see a command line."""
        return None if self.holds(SecretStr) else f"--{self.key}"

    @property
    def choices(self) -> list[str]:
        choices: list[str] = []
        for part in _parts(self.field.annotation):
            if get_origin(part) is Literal:
                choices += map(str, get_args(part))
            elif isinstance(part, type) and issubclass(part, Enum):
                choices += (str(member.value) for member in part)
        return choices

    @property
    def metavar(self) -> str:
        extra = self.field.json_schema_extra
        if isinstance(extra, dict) and extra.get("metavar"):
            return str(extra["metavar"])
        kinds = {_DURATION: "DURATION", dict: "KEY=VALUE", Path: "FILE", int: "N", float: "X"}
        return "NAME" if self.choices else next((kinds[kind] for kind in kinds if self.holds(kind)), "TEXT")

    @property
    def default(self) -> str | None:
        """The default as a user would write it, or None if there is none to show."""
        value = None if self.field.is_required() else self.field.get_default(call_default_factory=True)
        if value is None or value is False or value in ("", (), [], {}):
            return None
        if isinstance(value, int) and self.holds(_DURATION):
            return format_duration(value)
        return str(value.value if isinstance(value, Enum) else value)

    def holds(self, *kinds: object) -> bool:
        """Whether the field is of one of these types, perhaps among others."""
        parts = [*_parts(self.field.annotation), *self.field.metadata]
        return any((get_origin(part) or part) is kind for part in parts for kind in kinds)


def _parts(annotation: object) -> Iterator[object]:
    if get_origin(annotation) in (Union, UnionType, Annotated):
        for part in get_args(annotation):
            yield from _parts(part)
    else:
        yield annotation
