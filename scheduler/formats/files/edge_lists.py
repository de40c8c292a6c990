"""Edge lists: delimited text in which a row is one user following another."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import Floats, Ints, Texts, texts
from scheduler.core.errors import InputError
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.limits import shown
from scheduler.formats.reading import Direction, Reading
from scheduler.formats.records.columns import IdReader, chance_column
from scheduler.formats.records.headers import Headings, Layout
from scheduler.formats.records.tables import Rows, Table
from scheduler.formats.records.text import Block, fault

_ENDS = ("follower", "followee")
_NAMED = {
    "follower": "follower_id follower_user_id",
    "followee": "followee_id followee_user_id followed followed_id",
}
_UNNAMED = {
    "follower": "source source_id src from from_id from_node_id node1 id1",
    "followee": "target target_id dst dest destination to to_id to_node_id node2 id2 friend friend_id",
}
#: Tried last: if other columns name both ends, a column such as `followers` is more likely a count.
_LOOSELY_NAMED = {
    "follower": f"{_NAMED['follower']} followers subscriber subscriber_id",
    "followee": f"{_NAMED['followee']} followees following following_id follows leader",
}
_OTHERS = {"probability": "prob p", "user": "user_id"}


class _EdgeColumns(Headings):
    """The two ends are found as a pair, so that a column `source` or `followers` may be something else."""

    def find(self, cells: Sequence[str]) -> dict[str, int]:
        for pair in _PAIRS:
            places = pair.find(cells)
            user, missing = places.pop("user", None), [end for end in _ENDS if end not in places]
            # `user,follower` and `user,follows` both occur: the user is whichever end is not named.
            if user is not None and len(missing) == 1:
                places[missing.pop()] = user
            if not missing:
                break
        return places


_PAIRS = [Headings(ends | _OTHERS, _ENDS) for ends in (_NAMED, _UNNAMED, _LOOSELY_NAMED)]
_HEADINGS = _EdgeColumns(
    {end: f"{_UNNAMED[end]} {_LOOSELY_NAMED[end]}" for end in _ENDS} | _OTHERS,
    required=_ENDS,
    order=[*_ENDS, "probability"],
    expected=["probability"],
)
#: Text held before its ids are numbered. Each round hashes the known ids again, so rounds are large.
_ROUND_BYTES = 64 * 1024 * 1024


@dataclass(frozen=True, eq=False)
class _Edges:
    """Each row of the file, its ends as places in `ids`."""

    ids: Texts
    follower: Ints
    followee: Ints
    probability: Floats | None
    lines: Sequence[Sequence[int]]

    def line(self, row: int) -> int:
        for lines in self.lines:
            if row < len(lines):
                break
            row -= len(lines)
        return lines[row]


def read_edge_list(path: Path, blocks: Iterator[Block], reading: Reading) -> LoadedGraph:
    table = Table(path, blocks, _HEADINGS, reading)
    edges = _read(path, table, reading)
    direction = _direction(path, table.layout, reading)
    follower, followee, probability = edges.follower, edges.followee, edges.probability
    if direction == "flows":
        follower, followee = followee, follower
    graph = LoadedGraph.from_numbers(edges.ids, follower, followee, probability)
    loops = np.flatnonzero(follower == followee)
    if len(loops):
        where = f"{path}, line {edges.line(int(loops[0]))}"
        reading.warn(f"{where}: a user follows themselves; {len(loops):,} such self-loops are ignored")
    if repeats := len(follower) - len(loops) - graph.edge_count:
        reading.warn(f"{path}, line {_first_repeat(path, edges)}: {repeats:,} repeated edges count once")
    return both_ways(graph) if direction == "mutual" else graph


def both_ways(graph: LoadedGraph) -> LoadedGraph:
    """With the reverse of each edge that has none. An edge that is there keeps its own probability."""
    one, other = graph.followers, graph.followees()
    probability = None if graph.probability is None else np.tile(graph.probability, 2)
    return LoadedGraph.from_numbers(
        graph.ids, np.concatenate([one, other]), np.concatenate([other, one]), probability
    )


def _direction(path: Path, layout: Layout, reading: Reading) -> Direction:
    headings = [layout.header[layout.places[end]] for end in _ENDS] if layout.header else []
    if Headings(_LOOSELY_NAMED, _ENDS).count(headings):
        # The header says who follows whom. The flag is for files that do not.
        return "mutual" if reading.edge_direction == "mutual" else "follows"
    if reading.edge_direction is None:
        ends = list(map(shown, headings)) or ["the first column", "the second"]
        reading.warn(
            f"{path}: no header says who follows whom, so it is read as: {ends[0]} follows {ends[1]}. "
            "Give --edge-direction follows, flows or mutual to settle it"
        )
    return reading.edge_direction or "follows"


def _read(path: Path, table: Table, reading: Reading) -> _Edges:
    numbering, reader = _Numbering(), IdReader(path, reading)
    chances: list[Floats] = []
    lines: list[Sequence[int]] = []
    has_chances = "probability" in table.layout.places
    for rows in table:
        if has_chances and not lines and not table.layout.header:
            has_chances = _third_column_has_chances(rows, reading)
        for name in _ENDS:
            numbering.add(reader.column(rows, name))
        if has_chances:
            chances.append(chance_column(rows, "probability"))
        lines.append(rows.lines if isinstance(rows.lines, range) else array("q", rows.lines))
    ids, numbers = numbering.finish()
    follower, followee = (np.concatenate([np.zeros(0, np.int32), *numbers[end::2]]) for end in (0, 1))
    probability = np.concatenate(chances) if chances else None
    if probability is not None and np.isnan(probability).all():
        probability = None
    return _Edges(ids, follower, followee, probability, lines)


def _third_column_has_chances(rows: Rows, reading: Reading) -> bool:
    """Without a header it may as well be a weight, a sign or a time."""
    try:
        chances = chance_column(rows, "probability")
    except InputError as error:
        cause = f"{error}; so the third column is ignored"
    else:
        if ((chances > 0) & (chances < 1)).any() or np.isnan(chances).all():
            return True
        cause = f"{rows.path}, line {rows.lines[0]}: the third column has only 0 and 1, so it is ignored"
    reading.warn(f"{cause}. To use it, add the header follower,followee,probability")
    return False


class _Numbering:
    """Numbers ids in order of appearance, without holding all of their text at once."""

    def __init__(self) -> None:
        self._ids = texts([])
        self._waiting: list[Texts] = []
        self._numbers: list[Ints] = []

    def add(self, column: Texts) -> None:
        self._waiting.append(column)
        if sum(part.nbytes for part in self._waiting) > max(_ROUND_BYTES, self._ids.nbytes):
            self._round()

    def finish(self) -> tuple[Texts, list[Ints]]:
        """The distinct ids, and the numbers for each column that was added."""
        self._round()
        numbers, self._numbers = self._numbers, []
        pa.default_memory_pool().release_unused()
        return self._ids, numbers

    def _round(self) -> None:
        if self._waiting:
            encoded = pa.chunked_array([self._ids, *self._waiting]).dictionary_encode().chunks
            self._numbers += (part.indices.to_numpy().copy() for part in encoded[-len(self._waiting) :])
            self._ids, self._waiting = encoded[-1].dictionary, []


def _first_repeat(path: Path, edges: _Edges) -> int:
    """Its line. Refuses a repeat that has another probability, since either could be meant."""
    keys = edges.follower.astype(np.int64) << 32 | edges.followee
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    places = np.flatnonzero(keys[1:] == keys[:-1])
    places = places[edges.follower[order[places]] != edges.followee[order[places]]]
    earlier, later = order[places], order[places + 1]
    if edges.probability is not None:
        one, other = (np.nan_to_num(edges.probability[rows], nan=-1) for rows in (earlier, later))
        for clash in np.flatnonzero(one != other)[:1]:
            cause = f"this edge is also on line {edges.line(earlier[clash])}, with another probability"
            raise fault(path, edges.line(later[clash]), f"{cause}; keep one of them")
    return edges.line(later.min())
