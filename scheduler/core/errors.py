"""The one error that is the user's to mend. Any other exception is a fault of ours or of the machine."""

from collections.abc import Mapping
from typing import TypeVar

_Choice = TypeVar("_Choice")


class InputError(ValueError):
    """A file, message or option cannot be used. The text says where, why and, if it can, what to do."""


def chosen(option: str, choices: Mapping[str, _Choice], name: str) -> _Choice:
    """What `name` stands for among the choices of an option."""
    if name not in choices:
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {name[:70]!r}")
    return choices[name]
