"""Finds a table's delimiter and header in its first lines."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from scheduler.core.errors import InputError
from scheduler.formats.limits import shown
from scheduler.formats.naming import Headings, plain_heading, remedy
from scheduler.formats.reading import Reading
from scheduler.formats.records.cells import BLANKS, SPACE, WHOLE_LINE, is_remark, split
from scheduler.formats.records.first_rows import is_header
from scheduler.formats.records.text import fault

#: How far down a list of ids is searched for a header.
LIST_HEAD_LINES = 5

_DELIMITERS = ("\t", ",", ";", "|", SPACE)
_Lines = Sequence[tuple[int, str]]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    #: The place of each wanted column that the table has.
    places: Mapping[str, int]
    width: int
    #: The number of the line at which the rows begin.
    first_line: int
    header: Sequence[str] = ()


def find_layout(path: Path, head: _Lines, columns: Headings, reading: Reading) -> Layout:
    """`head` is the file's first numbered lines."""
    lines = [(number, text) for number, text in head if text.strip(BLANKS) and not is_remark(text)]
    if not lines:
        raise fault(path, head[-1][0], "there are only comments in it; is the file cut off?")
    delimiters: Sequence[str] = _DELIMITERS
    if hint := re.fullmatch(r'"?sep=([\t,;| ])"?[\t,;]*', lines[0][1], re.IGNORECASE):
        delimiters, lines = [hint[1]], lines[1:] or [(lines[0][0] + 1, "")]
    if head[0][1].lower().startswith("%%matrixmarket"):  # Its first row is the matrix's size.
        lines = lines[1:] or [(lines[0][0] + 1, "")]
    if len(columns.order) == len(columns.required) == 1 and not _list_has_header(lines, columns):
        _refuse_unknown_header(path, [(number, [text.strip(BLANKS)]) for number, text in lines], columns)
        # In a list, a line is an id, whatever spaces or commas it has.
        return Layout(WHOLE_LINE, {columns.order[0]: 0}, 1, lines[0][0])
    layout = _headed(lines, delimiters, columns)
    if layout is None:
        return _with_remarked_header(_headless(path, lines, delimiters, columns, reading), head, columns)
    line = layout.first_line - 1
    check_header(f"{path}, line {line}", layout.header, columns, reading)
    for number, text in lines:
        if number < line and _filled(_cells(text, layout.delimiter)) >= layout.width:
            reading.warn(f"{path}, line {number}: {shown(text)} stands above the header and is ignored")
    return layout


def _list_has_header(lines: _Lines, columns: Headings) -> bool:
    """A bare `user` or `id` further down is one more id, unless all that stands above it is titles."""
    found = _headed(lines[:LIST_HEAD_LINES], _DELIMITERS[:-1], columns)
    if found is None:
        return False
    above = [text for number, text in lines if number < found.first_line - 1]
    return found.width > 1 or all(" " in text.strip() for text in above)


def _cells(text: str, delimiter: str) -> list[str]:
    return split(text, delimiter) or []


def _headed(lines: _Lines, delimiters: Sequence[str], columns: Headings) -> Layout | None:
    """The first line that names the most columns, unless it is a title that only mentions them."""
    found = []
    for delimiter in delimiters:
        for position, (number, text) in enumerate(lines[:30]):
            cells = _cells(text, delimiter)
            places = columns.find(cells)
            if not columns.missing(places):
                fits = all(len(_cells(text, delimiter)) == len(cells) for _, text in lines[position:][1:2])
                layout = Layout(delimiter, places, len(cells), number + 1, cells)
                is_sound = _filled(cells) > 1 and (fits or delimiter != SPACE)
                found.append(((delimiter != SPACE, len(places), is_sound, -number), layout))
    best = max(found, key=lambda item: item[0])[1] if found else None
    return replace(best, delimiter=WHOLE_LINE) if best and best.width == 1 else best


def check_header(where: str, header: Sequence[str], columns: Headings, reading: Reading) -> None:
    """Refuse a header that lacks a column or is ambiguous, and point out what is doubtful in it."""
    places, headings = columns.find(header), list(map(plain_heading, header))
    if missing := columns.missing(places):
        raise InputError(
            f"{where}: the header has no {' or '.join(missing)} column; {remedy(missing, header)}"
        )
    chosen = columns.chosen(header)
    for name, place in places.items():
        is_settled = name in chosen and header.count(columns.sources[name]) == 1
        if headings.count(headings[place]) > 1 and not is_settled:
            raise InputError(f"{where}: two columns are called {shown(header[place])}; keep one {name}")
    for name, used, other in columns.rivals(header):
        reading.warn(
            f"{where}: {shown(used)} is read as the {name}, though {shown(other)} could be; "
            f"settle it with --field {name}=NAME"
        )
    unused = [cell.lower() for place, cell in enumerate(header) if place not in places.values()]
    for name in sorted({*columns.expected} - {*places}):
        for close in difflib.get_close_matches(name, unused, 1, cutoff=0.82):
            reading.warn(f"{where}: the column {shown(close)} is ignored; did you mean {name}?")


def _refuse_unknown_header(path: Path, rows: Sequence[tuple[int, list[str]]], columns: Headings) -> None:
    (number, first), ids = rows[0], min(len(columns.required), 2)
    if is_header(first, [cells for _, cells in rows[1:]], ids):
        found = first if len(first) > 1 else re.split(r"[\t,;|]", first[0])
        raise fault(
            path,
            number,
            f"this looks like a header, but not one that is known; {remedy(columns.required, found)}. "
            f"If it is data, put the header {','.join(columns.required)} above it",
        )


def _headless(
    path: Path, lines: _Lines, delimiters: Sequence[str], columns: Headings, reading: Reading
) -> Layout:
    for (position, (number, text)), each in product(enumerate(lines[:5]), delimiters):
        known = columns.count(cells := _cells(text, each))
        if known >= (2 if position else 1) and (each != SPACE or 2 * known >= len(cells)):
            check_header(f"{path}, line {number}", cells, columns, reading)
    needed = len(columns.required)
    delimiter = max(delimiters, key=lambda each: _fit([_cells(text, each) for _, text in lines], needed))
    rows = [(number, cells) for number, text in lines if _filled(cells := _cells(text, delimiter)) >= needed]
    if not columns.order or not rows:
        found = max((_cells(lines[0][1], each) for each in delimiters[:-1] or delimiters), key=len)
        cause = f"the header has no {' or '.join(columns.required)} column"
        raise fault(path, lines[0][0], f"{cause}; {remedy(columns.required, found)}")
    if len(rows) > 3 and _is_title(rows[0][1], [cells for _, cells in rows[1:]], needed):
        del rows[0]
    _refuse_unknown_header(path, rows, columns)
    for number, text in lines:
        if number < rows[0][0] and any(_cells(text, delimiter)):
            reading.warn(f"{path}, line {number}: {shown(text)} is taken for a title and ignored")
    width = max(len(cells) for _, cells in rows)
    return Layout(delimiter, dict(zip(columns.order, range(width), strict=False)), width, rows[0][0])


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_title(first: list[str], rest: list[list[str]], needed: int) -> bool:
    """More words than any row has cells."""
    return _filled(first) > max(map(_filled, rest)) and not re.fullmatch(r"[01]|.*[.,%].*", first[needed])


def _fit(rows: list[list[str]], needed: int) -> tuple[int, int]:
    """How many rows are wide enough, and how many of their leading cells are free of other delimiters."""
    wide = [cells[:needed] for cells in rows if len(cells) >= needed]
    return len(wide), sum(not re.search(r"[\t ,;|]", cell) for cells in wide for cell in cells)


def _with_remarked_header(layout: Layout, head: _Lines, columns: Headings) -> Layout:
    """SNAP keeps its header in the last remark: `# FromNodeId ToNodeId`."""
    above = [text for number, text in head if number < layout.first_line and text.strip()]
    cells = re.split(r"[\s,;|]+", above[-1].strip("#%/ \t")) if above else []
    places = columns.find(cells)
    if len(cells) == layout.width and not columns.missing(places):
        return replace(layout, places=places, header=cells)
    return layout
