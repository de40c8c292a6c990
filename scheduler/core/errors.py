"""The error for bad input, which the user can fix. Any other exception is a bug or a system failure."""

from collections.abc import Mapping
from typing import TypeVar

_Choice = TypeVar("_Choice")


class InputError(ValueError):
    """A file, message or option cannot be used. The error's text says where, why and, if known, the fix."""


def lookup_option(option: str, choices: Mapping[str, _Choice], name: str) -> _Choice:
    """`choices[name]`, or an `InputError` that lists the option's valid values."""
    if name not in choices:
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {name[:70]!r}")
    return choices[name]
