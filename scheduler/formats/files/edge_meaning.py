"""What the rows of an edge list mean: which columns are the ends, and who follows whom."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from scheduler.core.arrays import texts
from scheduler.formats.limits import shown
from scheduler.formats.naming import Headings
from scheduler.formats.reading import Reading
from scheduler.formats.records.rows import Part, Rows
from scheduler.formats.records.text import fault

ENDS = ("follower", "followee")
_NAMED = {
    "follower": "follower_id follower_user_id",
    "followee": "followee_id followee_user_id followed followed_id",
}
_UNNAMED = {
    "follower": "source source_id src from from_id from_node_id node1 id1 start_id",
    "followee": "target target_id dst dest destination to to_id to_node_id node2 id2 friend friend_id end_id",
}
#: Headings that are tried last: beside better ones, a column such as `followers` is more likely a count.
_LOOSELY_NAMED = {
    "follower": f"{_NAMED['follower']} followers subscriber subscriber_id",
    "followee": f"{_NAMED['followee']} followees following following_id follows leader",
}
_OTHERS = {"probability": "prob p", "user": "user_id", "type": "", "__deleted": ""}
_PAIRS = [Headings(ends | _OTHERS, ENDS) for ends in (_NAMED, _UNNAMED, _LOOSELY_NAMED)]
_DIRECTED_HEADINGS = Headings(_LOOSELY_NAMED, ENDS)

#: How KONECT, Matrix Market and SNAP mark an undirected graph in their first comments.
_IS_MUTUAL = re.compile(
    r"%\s*sym\b|%%matrixmarket.*(symmetric|hermitian)|#\s*undirected\sgraph", re.IGNORECASE
)
_HAS_WEIGHTS = re.compile(r"%\s*a?sym\s|%%matrixmarket", re.IGNORECASE)
_UNSUPPORTED = {
    r"%\s*bip\b": "a bipartite network, whose two columns number different things",
    r"%%matrixmarket\s+matrix\s+array": "a dense matrix; save it in coordinate form",
}
#: The values of a `type` column that mean something. The first two are Gephi's.
_BOTH_WAYS, _ONE_WAY, _FOLLOWS = (
    ["undirected", "mutual"],
    ["directed", ""],
    ["follow", "follows", "following"],
)


class _EdgeColumns(Headings):
    """The two ends are found as a pair, so that a column `source` or `followers` may be something else."""

    def usual(self, cells: Sequence[str]) -> dict[str, int]:
        for pair in _PAIRS:
            places = pair.usual(cells)
            user, missing = places.pop("user", None), [end for end in ENDS if end not in places]
            # `user,follower` and `user,follows` both occur: the user is whichever end is not named.
            if user is not None and len(missing) == 1:
                places[missing.pop()] = user
            if not missing:
                break
        return places

    def rivals(self, cells: Sequence[str]) -> list[tuple[str, str, str]]:
        return []


HEADINGS = _EdgeColumns(
    {end: f"{_UNNAMED[end]} {_LOOSELY_NAMED[end]}" for end in ENDS} | _OTHERS,
    required=ENDS,
    order=[*ENDS, "probability"],
    expected=["probability"],
)


def has_weights(part: Part) -> bool:
    """Whether the file says that a third column is a weight, and so no probability."""
    return any(map(_HAS_WEIGHTS.match, part.remarks))


class Directions:
    """Which way each row goes. What a file says of itself comes first, then the flag, then a warned guess."""

    def __init__(self, reading: Reading, warn_once: Callable[[str, str], None]) -> None:
        self._reading, self._warn_once = reading, warn_once
        self._has_follow_rows = False

    def kept(self, rows: Rows) -> Rows:
        """An export of all relationships has blocks and likes among its follows."""
        if "type" not in rows.columns:
            return rows
        self._has_follow_rows |= bool(_is_any(rows, _FOLLOWS).any())
        is_kept = _is_any(rows, _FOLLOWS + _BOTH_WAYS + _ONE_WAY)
        if not self._has_follow_rows or is_kept.all():
            return rows
        row = int(is_kept.argmin())
        example = shown(rows.columns["type"][row].as_py())
        self._warn_once(
            "types",
            f"{rows.where(row)}: rows whose type is not follow, such as {example}, "
            "are left out; --field type= keeps them",
        )
        return rows.take(np.flatnonzero(is_kept).tolist())

    def of(self, part: Part, rows: Rows) -> tuple[bool, NDArray[np.bool_] | bool]:
        """Whether the second end is the follower, and which rows go both ways."""
        remarks, flag = part.remarks, self._reading.edge_direction
        for pattern, kind in _UNSUPPORTED.items():
            if remarks and re.match(pattern, remarks[0], re.IGNORECASE):
                raise fault(part.path, 1, f"this is no follow graph, but {kind}")
        if flag == "mutual" or any(map(_IS_MUTUAL.match, remarks)):
            return False, True
        mutual = _is_any(rows, _BOTH_WAYS) if "type" in rows.columns else False
        headings = [part.headings[end] for end in ENDS if end in part.headings]
        is_chosen = HEADINGS.given(self._reading.fields).chosen(part.header).keys() & ENDS
        if is_chosen or _DIRECTED_HEADINGS.count(headings) or (part.header and len(headings) < 2):
            return False, mutual  # The header says who follows whom. The flag is for files that do not.
        if flag is None and not self._has_follow_rows and not np.all(mutual):
            ends = list(map(shown, headings)) or ["the first column", "the second"]
            self._warn_once(
                "direction",
                f"{part.path}: no header says who follows whom, so it is read as: "
                f"{ends[0]} follows {ends[1]}. Give --edge-direction follows, flows or mutual to settle it",
            )
        return flag == "flows", mutual


def _is_any(rows: Rows, types: list[str]) -> NDArray[np.bool_]:
    matches = pc.is_in(pc.utf8_lower(rows.columns["type"]), texts(types))
    return np.asarray(matches.to_numpy(zero_copy_only=False), np.bool_)
