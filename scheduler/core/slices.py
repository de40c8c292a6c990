"""Long work is done in *slices*, so that a shard can apply new events in between, with no thread or lock."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar, cast

_Result = TypeVar("_Result")

#: A generator that yields after each short slice of work, and returns the result of the work.
Sliced: TypeAlias = Generator[None, None, _Result]


def finish(work: Sliced[_Result]) -> _Result:
    """Do all the slices at once."""
    while True:
        try:
            next(work)
        except StopIteration as done:
            return cast(_Result, done.value)
