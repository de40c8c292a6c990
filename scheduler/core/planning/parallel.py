"""Runs tasks in parallel through a `map` that the caller supplies, so that the core owns no thread."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

from scheduler.core.slices import Sliced, finish

#: The built-in `map`, or an executor's.
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def round_size(mapper: Mapper) -> int:
    """How many tasks to run at once, as one *round*. Between rounds none runs, so events may be applied."""
    return 1 if mapper is map else 32


def run_all(mapper: Mapper, work: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    return list(mapper(work, tasks)) if len(tasks) > 1 else [work(tasks[0])]


def run_sliced(
    mapper: Mapper, work: Callable[[_Task], Sliced[_Result]], tasks: Sequence[_Task]
) -> Sliced[list[_Result]]:
    """Run one round, and return its results in task order. Only a task that runs alone yields."""
    if len(tasks) == 1:
        return [(yield from work(tasks[0]))]
    return run_all(mapper, lambda task: finish(work(task)), tasks)
