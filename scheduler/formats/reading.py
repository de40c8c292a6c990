"""The options for reading files and messages: what they cannot say about themselves."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from scheduler.core.errors import InputError
from scheduler.core.limits import DEFAULT_LIMITS, Limits

#: What an edge "a b" means: a follows b, b follows a (so claims flow from a to b), or both.
Direction: TypeAlias = Literal["follows", "flows", "mutual"]
DateOrder: TypeAlias = Literal["dmy", "mdy"]


@dataclass(frozen=True)
class Reading:
    #: For graphs whose columns are not named follower and followee. Without it: `follows`, and a warning.
    edge_direction: Direction | None = None
    #: The code page of files that are neither UTF-8 nor UTF-16.
    encoding: str | None = None
    #: For dates such as 01/02/2026.
    date_order: DateOrder | None = None
    #: The folder that keeps large graphs in binary form. Without it, nothing is kept.
    cache: Path | None = None
    #: By field of ours, the column or dotted JSON path that holds it.
    fields: Mapping[str, str] = field(default_factory=dict)
    #: Called with a warning for whatever was assumed or left out.
    warn: Callable[[str], None] = field(default=logging.getLogger(__package__).warning, repr=False)
    limits: Limits = DEFAULT_LIMITS
    #: The operator's own classes of verdicts, from `verdicts.parse_classes`.
    verdicts: Mapping[str, bool] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, choices in (("edge_direction", get_args(Direction)), ("date_order", get_args(DateOrder))):
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")


DEFAULT_READING = Reading()


def once_per_topic(warn: Callable[[str], None]) -> Callable[[str, str], None]:
    """A function of a topic and a text, which passes on to `warn` only the first text of each topic."""
    seen: set[str] = set()

    def warn_once(topic: str, text: str) -> None:
        if topic not in seen:
            seen.add(topic)
            warn(text)

    return warn_once
