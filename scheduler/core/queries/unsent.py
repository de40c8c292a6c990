"""Deliveries that the ledger counts as sent, but which still wait to be written and may be recalled."""

from collections.abc import Iterable, Iterator
from typing import Any

from numpy.typing import NDArray

from scheduler.core.arrays import batches
from scheduler.core.deliveries import Deliveries

_ROWS_PER_SLICE = 8_192


def unsent_rows(parts: Iterable[Deliveries]) -> Iterator[tuple[Deliveries, NDArray[Any]]]:
    """Each part, with one slice of its rows at a time."""
    return ((part, rows) for part in parts for rows in batches(part.rows, _ROWS_PER_SLICE))
