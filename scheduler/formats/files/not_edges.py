"""Tables that pass for an edge list and are something else. Read as edges, they would give a wrong graph."""

import re

import numpy as np
import pyarrow.compute as pc

from scheduler.core.arrays import Ints, Texts
from scheduler.core.errors import InputError
from scheduler.formats.files.edge_meaning import ENDS, has_weights
from scheduler.formats.limits import shown
from scheduler.formats.naming import plain_heading, remedy
from scheduler.formats.records.columns import first_match
from scheduler.formats.records.rows import Part, Rows
from scheduler.formats.records.tables import Table
from scheduler.formats.records.text import fault

_ONE_A_ROW = "a graph has one edge a row: follower,followee"
_PLURALS = ("followers", "followees", "following", "follows", "friends")
_BRACKETED = r"""^(\[|\{|c?\()\s*(['"].*['"]|.*\w\s*[, ]\s*\w.*)\s*[\]})]$|^\[\]$"""
_SAMPLE = 2_000


def check_lines(table: Table) -> None:
    """For a table without a header, before its rows are read."""
    if has_weights(table):
        return
    lines = [list(filter(None, cells)) for cells in table.head]
    is_square = all(len(cells) == len(lines) and {*cells} <= {"0", "1"} for cells in lines)
    row_labels = [cells[0] for cells in lines[1:] if len(cells) > len(lines[0])]
    if len(lines) > 2 and (is_square or lines[0] == row_labels):
        raise fault(table.path, table.layout.first_line, f"this is an adjacency matrix; {_ONE_A_ROW}")
    if _is_adjacency_list([cells for cells in lines if cells]):
        raise fault(
            table.path,
            table.layout.first_line,
            f"this looks like an adjacency list, with a user and all their neighbours on a line; "
            f"{_ONE_A_ROW}. networkx's read_adjlist and write_edgelist convert it. "
            "If it is edges already, add that header",
        )


def _is_adjacency_list(lines: list[list[str]]) -> bool:
    """Each user begins one line, and what follows the second cell is more users, not facts about an edge."""
    if lines and all(cells[0].endswith(":") or cells[1:2] in ([":"], ["->"]) for cells in lines):
        return True
    if len(lines) > 1 and not {*lines[0]} & {cell for cells in lines[1:] for cell in cells}:
        lines = lines[1:]  # Perhaps a title.
    if len({cells[0] for cells in lines}) < len(lines) or len(lines) < 2:
        return False
    ids = {cell for cells in lines for cell in cells[:2]}
    more = {cell for cells in lines for cell in cells[2:]}
    if any(re.fullmatch(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?|.*[%{}]|\d+[-/:].*", cell) for cell in more):
        return False
    if any(map(str.isdigit, more)) and not any(map(str.isdigit, ids)):
        return False
    if len(set(map(len, lines))) > 1:
        neighbours = {cell for cells in lines for cell in cells[1:]}
        return bool(more) or any(len(cells) == 1 and cells[0] in neighbours for cells in lines)
    if not any(map(str.isdigit, more)):
        return bool(more & ids)
    # A weight may equal an id by chance, but weights repeat, and meet their own line's ids too.
    are_mostly_ids = len(more) > 1 and 2 * len(more & ids) >= len(more)
    return are_mostly_ids and all(len({*cells}) == len(cells) for cells in lines)


def check_rows(part: Part, rows: Rows) -> None:
    """For the first rows of a graph: each end must be one id, and not a count or a list of them."""
    ends = {end: rows.columns[end][:_SAMPLE] for end in ENDS}
    names = {end: heading for end, heading in part.headings.items() if end in ENDS}
    for end, other in (ENDS, ENDS[::-1]):
        is_plural = plain_heading(names.get(end, "")) in _PLURALS
        column = f"the column {shown(names[end])}" if end in names else f"the {end}"
        if (row := first_match(ends[end], _BRACKETED)) is None:
            row = _first_list(ends[end], ends[other], is_plural)
        if row is not None:
            cause = f"{column} has a list in a cell, {shown(ends[end][row].as_py())}"
            raise rows.fault(row, f"{cause}; {_ONE_A_ROW}. Explode or unnest the list")
        both_plural = all(plain_heading(name) in _PLURALS for name in names.values()) and len(part.header) > 2
        if is_plural and _are_counts(ends[end], ends[other], both_plural):
            raise rows.fault(0, f"{column} seems to hold counts, not ids; {_ONE_A_ROW}")


def _first_list(column: Texts, other: Texts, is_plural: bool) -> int | None:
    """An id may have a comma in it. It is a list if its pieces are ids, and the column is full of such."""
    is_bracketed = len(column) > 1 and pc.all(pc.match_substring_regex(column, r"^[\[{]\w.*[\]}]$")).as_py()
    if is_bracketed and first_match(other, r"^[\[{]") is None:
        return 0  # Lists of one.
    marks = r"[,;|\s]+" if is_plural else r"\s*[,;|]\s*"
    if first_match(column, marks) is None or first_match(other, marks) is not None:
        return None
    cells, others = column.to_pylist(), set(other.to_pylist())
    ids = others | set(cells)
    split = {row: re.split(marks, cell) for row, cell in enumerate(cells) if cell not in others}
    lists = [row for row, pieces in split.items() if len(pieces) > 1 and all(pieces) and ids & {*pieces}]
    is_one_row_each = len(others) == len(cells) > 1
    return lists[0] if lists and (is_plural or (is_one_row_each and 3 * len(lists) >= len(cells))) else None


def _are_counts(column: Texts, other: Texts, both_plural: bool) -> bool:
    """A table of profiles: a row for each user, with numbers that are nobody's id."""
    if first_match(column, r"\D") is not None:
        return False
    if both_plural:
        return True
    cells, users = column.to_pylist(), other.to_pylist()
    if len(set(users)) < len(users) or set(users) & set(cells):
        return False
    return not any(map(str.isdigit, users)) or max(map(len, cells)) + 2 < min(map(len, users))


def check_first_edge(where: str, ids: Texts, follower: Ints, followee: Ints) -> None:
    """For a whole graph without a header. Among names, a header shows only in that it joins nobody."""
    if len(follower) < 3:
        return
    first = ids.take(sorted([follower[0], followee[0]])).to_pylist()
    if any(re.search(r"\d", name) for name in first) or pc.max(pc.utf8_length(ids)).as_py() < 2:
        return
    degrees = np.bincount(follower, minlength=len(ids)) + np.bincount(followee, minlength=len(ids))
    is_alone = (degrees[follower] == 1) & (degrees[followee] == 1)
    if is_alone[0] and not is_alone[1:].any():
        raise InputError(
            f"{where}: this looks like a header, as it is the only row that joins no other; "
            f"{remedy(ENDS, first)}. If it is data, put the header follower,followee above it"
        )
