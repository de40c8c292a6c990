"""How the core uses more cores without owning a thread: its caller lends it a `map`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

#: The built-in `map`, or an executor's.
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def in_rounds(
    mapper: Mapper, work: Callable[[_Task], _Result], tasks: Sequence[_Task]
) -> Iterator[list[_Result]]:
    """Results in order, a few at a time. No work is under way while this is suspended."""
    size = 1 if mapper is map else 32
    for start in range(0, len(tasks), size):
        batch = tasks[start : start + size]
        yield list(mapper(work, batch)) if len(batch) > 1 else [work(batch[0])]
