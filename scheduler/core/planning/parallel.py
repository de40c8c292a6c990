"""How the core uses more cores without owning a thread: its caller lends it a `map`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

#: The built-in `map`, or an executor's.
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def round_size(mapper: Mapper) -> int:
    """How many tasks to run between two pauses. No work is under way during a pause."""
    return 1 if mapper is map else 32


def run_all(mapper: Mapper, work: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    return list(mapper(work, tasks)) if len(tasks) > 1 else [work(tasks[0])]


def in_rounds(
    mapper: Mapper, work: Callable[[_Task], _Result], tasks: Sequence[_Task]
) -> Iterator[list[_Result]]:
    """Results in order, a round at a time."""
    size = round_size(mapper)
    return (run_all(mapper, work, tasks[start : start + size]) for start in range(0, len(tasks), size))
