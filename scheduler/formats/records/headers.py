"""Finds a table's delimiter and header in its first lines."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path
from typing import Any

from scheduler.formats.limits import shown
from scheduler.formats.reading import Reading
from scheduler.formats.records.cells import BLANKS, SPACE, WHOLE_LINE, is_remark, split
from scheduler.formats.records.text import fault

#: How far down a list of ids is searched for a header.
LIST_HEAD_LINES = 5

_DELIMITERS = ("\t", ",", ";", "|", SPACE)
_Lines = Sequence[tuple[int, str]]


@dataclass(frozen=True)
class Headings:
    """What a reader wants from a table."""

    #: For each column, the headings it goes by, the best first, separated by spaces.
    headings: Mapping[str, str]
    required: Sequence[str]
    #: Their order in a file that has no header. Empty if a header is needed.
    order: Sequence[str] = ()
    #: Optional columns. If one is absent and another heading is close to its name, that gets a warning.
    expected: Sequence[str] = ()

    @cached_property
    def _known(self) -> dict[str, tuple[str, int]]:
        return {
            plain_heading(heading): (name, rank)
            for name, headings in self.headings.items()
            for rank, heading in enumerate([name, *headings.split()])
        }

    def count(self, cells: Sequence[str]) -> int:
        """How many of these cells are headings that we know."""
        return sum(plain_heading(cell) in self._known for cell in cells)

    def find(self, cells: Sequence[str]) -> dict[str, int]:
        """The place of each column that these cells name."""
        known = [(self._known.get(plain_heading(cell)), place) for place, cell in enumerate(cells)]
        ranked = sorted(((found[1], place, found[0]) for found, place in known if found), reverse=True)
        return {name: place for _, place, name in ranked}

    def renamed(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """The wanted fields of a JSON object, whose keys may be spelled as a table's headings may."""
        values = list(fields.values())
        return {name: values[place] for name, place in self._find_cached(tuple(fields)).items()}

    @cached_property
    def _find_cached(self) -> Callable[[tuple[str, ...]], dict[str, int]]:
        return lru_cache(maxsize=64)(self.find)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    #: The place of each wanted column that the table has.
    places: Mapping[str, int]
    width: int
    #: The number of the line at which the rows begin.
    first_line: int
    header: Sequence[str] = ()


def plain_heading(text: str) -> str:
    """`Follower ID`, `follower_id` and `Time (UTC)` without their case, spacing and bracketed unit."""
    return re.sub(r"\((?:utc|gmt|unix|m?s)\)|[\s_.#-]", "", unicodedata.normalize("NFKC", text[:60]).lower())


def find_layout(path: Path, head: _Lines, columns: Headings, reading: Reading) -> Layout:
    """`head` is the file's first numbered lines. It has at least one that is not blank or a remark."""
    lines = [(number, text) for number, text in head if text.strip(BLANKS) and not is_remark(text)]
    delimiters: Sequence[str] = _DELIMITERS
    if hint := re.fullmatch(r'"?sep=([\t,;| ])"?[\t,;]*', lines[0][1], re.IGNORECASE):
        delimiters, lines = [hint[1]], lines[1:] or [(lines[0][0] + 1, "")]
    if len(columns.order) == 1 and not _list_has_header(lines, columns):
        # In a list, a line is an id, whatever spaces or commas it has.
        return Layout(WHOLE_LINE, {columns.order[0]: 0}, 1, lines[0][0])
    layout = _headed(lines, delimiters, columns)
    if layout is None:
        return _with_remarked_header(_headless(path, lines, delimiters, columns, reading), head, columns)
    _check_header(path, layout, lines, columns, reading)
    return layout


def _list_has_header(lines: _Lines, columns: Headings) -> bool:
    """A bare `user` or `id` further down is one more id, unless all that stands above it is titles."""
    found = _headed(lines[:LIST_HEAD_LINES], _DELIMITERS[:-1], columns)
    if found is None:
        return False
    return found.width > 1 or all(
        " " in text.strip() for number, text in lines if number < found.first_line - 1
    )


def _cells(text: str, delimiter: str) -> list[str]:
    return split(text, delimiter) or []


def _headed(lines: _Lines, delimiters: Sequence[str], columns: Headings) -> Layout | None:
    """The first line that names the most columns, unless it is a title that only mentions them."""
    found = []
    for delimiter in delimiters:
        for position, (number, text) in enumerate(lines[:30]):
            cells = _cells(text, delimiter)
            places = columns.find(cells)
            if all(name in places for name in columns.required):
                fits = all(len(_cells(text, delimiter)) == len(cells) for _, text in lines[position:][1:2])
                layout = Layout(delimiter, places, len(cells), number + 1, cells)
                is_sound = _filled(cells) > 1 and (fits or delimiter != SPACE)
                found.append(((delimiter != SPACE, len(places), is_sound, -number), layout))
    best = max(found, key=lambda item: item[0])[1] if found else None
    return replace(best, delimiter=WHOLE_LINE) if best and best.width == 1 else best


def _check_header(path: Path, layout: Layout, lines: _Lines, columns: Headings, reading: Reading) -> None:
    line = layout.first_line - 1
    headings = [plain_heading(cell) for cell in layout.header]
    for name, place in layout.places.items():
        if headings.count(headings[place]) > 1:
            raise fault(path, line, f"two columns are called {shown(layout.header[place])}; keep one {name}")
    unused = [cell.lower() for place, cell in enumerate(layout.header) if place not in layout.places.values()]
    for name in sorted({*columns.expected} - {*layout.places}):
        for close in difflib.get_close_matches(name, unused, 1, cutoff=0.82):
            reading.warn(f"{path}, line {line}: the column {shown(close)} is ignored; did you mean {name}?")
    for number, text in lines:
        if number < line and _filled(_cells(text, layout.delimiter)) >= layout.width:
            reading.warn(f"{path}, line {number}: {shown(text)} stands above the header and is ignored")


def _headless(
    path: Path, lines: _Lines, delimiters: Sequence[str], columns: Headings, reading: Reading
) -> Layout:
    wanted = f"it needs the columns {', '.join(columns.required)}"
    for (position, (number, text)), each in product(enumerate(lines[:5]), delimiters):
        known = columns.count(cells := _cells(text, each))
        if known >= (2 if position else 1) and (each != SPACE or 2 * known >= len(cells)):
            missing = " or ".join(name for name in columns.required if name not in columns.find(cells))
            raise fault(path, number, f"the header has no {missing} column; {wanted}")
    needed = len(columns.required)
    delimiter = max(delimiters, key=lambda each: _fit([_cells(text, each) for _, text in lines], needed))
    rows = [(number, cells) for number, text in lines if _filled(cells := _cells(text, delimiter)) >= needed]
    if not columns.order or not rows:
        raise fault(path, lines[0][0], f"{shown(lines[0][1])} is not a header; {wanted}")
    if len(rows) > 3 and _is_title(rows[0][1], [cells for _, cells in rows[1:]], needed):
        del rows[0]
    for number, text in lines:
        if number < rows[0][0] and any(_cells(text, delimiter)):
            reading.warn(f"{path}, line {number}: {shown(text)} is taken for a title and ignored")
    width = max(len(cells) for _, cells in rows)
    return Layout(delimiter, dict(zip(columns.order, range(width), strict=False)), width, rows[0][0])


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_title(first: list[str], rest: list[list[str]], needed: int) -> bool:
    """Words above columns of numbers, or more words than any row has cells."""
    if all(cell.isdigit() for cells in rest for cell in cells[:needed]):
        return all(re.search(r"[^\W\d]{3}", cell) for cell in first[:needed])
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
    if len(cells) == layout.width and all(name in places for name in columns.required):
        return replace(layout, places=places, header=cells)
    return layout
