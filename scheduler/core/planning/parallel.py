"""Runs tasks in parallel through a `map` that the caller supplies, so that the core owns no thread."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

#: The built-in `map`, or an executor's.
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def round_size(mapper: Mapper) -> int:
    """How many tasks to run at once, as one *round*. Between rounds none runs, so events may be applied."""
    return 1 if mapper is map else 32


def run_all(mapper: Mapper, work: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    return list(mapper(work, tasks)) if len(tasks) > 1 else [work(tasks[0])]


def in_rounds(
    mapper: Mapper, work: Callable[[_Task], _Result], tasks: Sequence[_Task]
) -> Iterator[list[_Result]]:
    """Run the tasks a round at a time, and yield each round's results in task order."""
    size = round_size(mapper)
    return (run_all(mapper, work, tasks[start : start + size]) for start in range(0, len(tasks), size))
