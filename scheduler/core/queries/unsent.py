"""Deliveries that the ledger counts as sent, but which still wait to be written and may be recalled."""

from collections.abc import Iterable, Iterator
from typing import Any

from numpy.typing import NDArray

from scheduler.core.deliveries import Deliveries

_ROWS_PER_SLICE = 8_192


def unsent_rows(parts: Iterable[Deliveries]) -> Iterator[tuple[Deliveries, NDArray[Any]]]:
    """Each part, with one slice of its rows at a time."""
    for part in parts:
        for start in range(0, len(part), _ROWS_PER_SLICE):
            yield part, part.rows[start : start + _ROWS_PER_SLICE]
