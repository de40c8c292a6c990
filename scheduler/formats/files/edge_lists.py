"""Edge lists: tables in which a row is one user following another."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import NO_INTS, Bools, Floats, Ints, Texts
from scheduler.core.errors import InputError
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.files import not_edges
from scheduler.formats.files.edge_meaning import ENDS, Directions, has_weights
from scheduler.formats.reading import Reading, once_per_topic
from scheduler.formats.records.columns import IdReader, chance_column, refuse_deleted
from scheduler.formats.records.rows import Part, Rows
from scheduler.formats.records.tables import Table


@dataclass(frozen=True, eq=False)
class _Edges:
    """Each row of the file, its ends as places in `ids`."""

    ids: Texts
    follower: Ints
    followee: Ints
    probability: Floats | None
    #: Whether the row goes both ways.
    mutual: Bools
    #: Where each block of rows stood, without its cells.
    blocks: Sequence[Rows]

    def where(self, row: int) -> str:
        for block in self.blocks:
            if row < len(block):
                break
            row -= len(block)
        return block.where(row)


def read_edge_list(parts: Iterable[Part], reading: Reading) -> LoadedGraph | None:
    """None if there are no parts."""
    if (edges := _read(parts, reading)) is None:
        return None
    follower, followee, probability = edges.follower, edges.followee, edges.probability
    graph = LoadedGraph.from_numbers(edges.ids, follower, followee, probability)
    loops = np.flatnonzero(follower == followee)
    if len(loops):
        where = edges.where(int(loops[0]))
        reading.warn(f"{where}: a user follows themselves; {len(loops):,} such self-loops are ignored")
    if repeats := len(follower) - len(loops) - graph.edge_count:
        reading.warn(f"{_first_repeat(edges)}: {repeats:,} repeated edges count once")
    if len(rows := np.flatnonzero(edges.mutual)):
        # The reverses come last, so an edge that is in the file keeps its own probability.
        ends = np.concatenate([follower, followee[rows]]), np.concatenate([followee, follower[rows]])
        probability = None if probability is None else np.concatenate([probability, probability[rows]])
        return LoadedGraph.from_numbers(edges.ids, *ends, probability)
    return graph


def _read(parts: Iterable[Part], reading: Reading) -> _Edges | None:
    warn_once = once_per_topic(reading.warn)  # Each part of a folder would give the same warning.
    numbering = _Numbering(reading.limits.id_batch_bytes)
    reader, directions = IdReader(reading), Directions(reading, warn_once)
    chances: list[Floats] = []
    mutual: list[Bools] = [np.zeros(0, np.bool_)]
    blocks: list[Rows] = []
    part, has_chances = None, True
    for part in parts:
        if isinstance(part, Table) and not part.header and not blocks:
            not_edges.check_lines(part)
        for rows in filter(None, map(directions.kept, part)):
            refuse_deleted(rows)
            is_reversed, is_mutual = directions.of(part, rows)
            for name in ENDS[::-1] if is_reversed else ENDS:
                numbering.add(reader.column(rows, name))
            if not blocks:
                not_edges.check_rows(part, rows)
                if not part.header and "probability" in rows.columns:
                    has_chances = not has_weights(part) and _third_column_has_chances(rows, reading)
            if has_chances and "probability" in rows.columns:
                chances.append(chance_column(rows, "probability"))
            else:
                chances.append(np.broadcast_to(np.float32(np.nan), len(rows)))
            mutual.append(np.broadcast_to(is_mutual, len(rows)))
            lines = rows.lines if isinstance(rows.lines, range) else array("q", rows.lines)
            blocks.append(replace(rows, lines=lines, columns={}))
    if part is None:
        return None
    ids, numbers = numbering.finish()
    follower, followee = (np.concatenate([NO_INTS, *numbers[end::2]]) for end in (0, 1))
    if blocks and not part.header and not has_weights(part):
        not_edges.check_first_edge(blocks[0].where(0), ids, follower, followee)
    probability = None if all(np.isnan(block).all() for block in chances) else np.concatenate(chances)
    return _Edges(ids, follower, followee, probability, np.concatenate(mutual), blocks)


def _third_column_has_chances(rows: Rows, reading: Reading) -> bool:
    """Without a header it may as well be a weight, a sign or a time."""
    try:
        chances = chance_column(rows, "probability")
    except InputError as error:
        cause = f"{error}; so the third column is ignored"
    else:
        if ((chances > 0) & (chances < 1)).any() or np.isnan(chances).all():
            return True
        cause = f"{rows.where(0)}: the third column has only 0 and 1, so it is ignored"
    reading.warn(
        f"{cause}. To use it, add the header follower,followee,probability. "
        "If this is an adjacency list, convert it to one edge a row"
    )
    return False


class _Numbering:
    """Numbers ids in order of appearance, without holding all of their text at once."""

    def __init__(self, batch_bytes: int) -> None:
        self._batch_bytes = batch_bytes
        self._ids = pa.array([], pa.string())
        self._waiting: list[Texts] = []
        self._waiting_bytes = 0
        self._numbers: list[Ints] = []

    def add(self, column: Texts) -> None:
        self._waiting.append(column)
        self._waiting_bytes += column.nbytes
        if self._waiting_bytes > max(self._batch_bytes, self._ids.nbytes):
            self._number_waiting()

    def finish(self) -> tuple[Texts, list[Ints]]:
        """The distinct ids, and the numbers for each column that was added."""
        self._number_waiting()
        numbers, self._numbers = self._numbers, []
        pa.default_memory_pool().release_unused()
        return self._ids, numbers

    def _number_waiting(self) -> None:
        if self._waiting:
            encoded = pa.chunked_array([self._ids, *self._waiting]).dictionary_encode().chunks
            self._numbers += (part.indices.to_numpy().copy() for part in encoded[-len(self._waiting) :])
            self._ids, self._waiting, self._waiting_bytes = encoded[-1].dictionary, [], 0


def _first_repeat(edges: _Edges) -> str:
    """Where the first repeated edge stands. Raises if a repeat has another probability."""
    keys = edges.follower.astype(np.int64) << 32 | edges.followee
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    places = np.flatnonzero(keys[1:] == keys[:-1])
    places = places[edges.follower[order[places]] != edges.followee[order[places]]]
    earlier, later = order[places], order[places + 1]
    if edges.probability is not None:
        one, other = (np.nan_to_num(edges.probability[rows], nan=-1) for rows in (earlier, later))
        for clash in np.flatnonzero(one != other)[:1]:
            cause = f"this edge is also at {edges.where(earlier[clash])}, with another probability"
            raise InputError(f"{edges.where(later[clash])}: {cause}; keep one of them")
    return edges.where(later.min())
