"""Concatenates columns of text row by row, with no Python object for any row.

Deliveries are encoded this way because encoding each with msgspec cuts the daemon's throughput by 40%.
Arrow can concatenate too, but first copies each piece for every row, and takes three times as long.
"""

from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from scheduler.core.arrays import Bytes, Ints, Longs, Texts, buffers, from_buffers, kernel, texts

#: The index that leaves a piece out of a row.
NOTHING = -1
#: One part of every row: a constant, a column with a text per row, or (texts, each row's index into them).
Piece: TypeAlias = str | Texts | tuple[Texts, NDArray[np.integer[Any]]]


def spliced(count: int, *pieces: Piece) -> Texts:
    """A column of `count` texts, each the concatenation of that row's `pieces`."""
    columns, picks = [], np.empty((len(pieces), count), np.int32)
    for row, piece in zip(picks, pieces, strict=True):
        if isinstance(piece, str):
            column, row[:] = texts([piece]), 0
        else:
            column, row[:] = piece if isinstance(piece, tuple) else (piece, np.arange(count))
        columns.append(column)
    firsts = np.cumsum([0, *map(len, columns)])
    return from_buffers(*_splice(*buffers(pa.concat_arrays(columns)), firsts, picks))


@kernel
def _splice(bounds: Ints, text: Bytes, firsts: Longs, picks: Ints) -> tuple[Longs, Bytes]:
    """Arrow buffers in and out. Row r joins, for each piece p, input string `firsts[p] + picks[p, r]`."""
    offsets = np.zeros(picks.shape[1] + 1, np.int64)
    for piece in range(len(picks)):
        for row, pick in enumerate(picks[piece]):
            if pick != NOTHING:
                place = np.uint32(firsts[piece] + pick)
                offsets[row + 1] += bounds[place + 1] - bounds[place]
    offsets = np.cumsum(offsets)
    data, at = np.empty(offsets[-1], np.uint8), np.uint64(0)
    for row in range(picks.shape[1]):
        for piece in range(len(picks)):
            if picks[piece, row] != NOTHING:
                place = np.uint32(firsts[piece] + picks[piece, row])
                for source in range(np.uint64(bounds[place]), np.uint64(bounds[place + 1])):
                    data[at] = text[source]
                    at += np.uint64(1)
    return offsets, data
