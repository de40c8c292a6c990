"""The one reader of delimited files, however they were saved.

A file is read a block at a time. A block of plain rows goes through Arrow's CSV reader, and any other
through `cells`, in Python. Both give the same rows, so a stray comment slows one block and not the file.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.formats.limits import MAX_LINE_BYTES, shown
from scheduler.formats.naming import Headings
from scheduler.formats.reading import Reading, once_per_topic
from scheduler.formats.records.cells import (
    BLANKS,
    COMMENT_MARKS,
    SPACE,
    WHOLE_LINE,
    Records,
    is_remark,
    split,
)
from scheduler.formats.records.headers import Layout, find_layout
from scheduler.formats.records.rows import Part, Rows
from scheduler.formats.records.text import Block, fault

HEAD_LINES = 100
_QUOTED = re.compile(r'(?s)"(?!"$).+"|null|')
_LINE = re.compile(rb"[^\n]*\n")


def first_content(blocks: Iterator[Block]) -> tuple[str, Iterator[Block]]:
    """The first line that is not blank or a remark, empty if there is none, and the same blocks again."""
    seen = []
    for block in blocks:
        seen.append(block)
        for match in _LINE.finditer(block.data):
            if _has_content(text := match[0][:-1].decode()):
                return text.strip(BLANKS), chain(seen, blocks)
    return "", iter(seen)


def _first_lines(blocks: Iterator[Block]) -> tuple[list[tuple[int, str]], Iterator[Block]]:
    """The numbered lines, until `HEAD_LINES` of them have content; and the same blocks again."""
    seen, head, filled = [], list[tuple[int, str]](), 0
    for block in blocks:
        seen.append(block)
        # Matrix Market needs no space after a comment's %, and some files begin with % for %%.
        is_matrix = re.match(b"%%?matrixmarket", seen[0].data, re.IGNORECASE)
        for number, match in enumerate(_LINE.finditer(block.data), block.line):
            text = match[0][:-1].decode()
            head.append((number, re.sub("^%+", "%%", text) if is_matrix else text))
            filled += _has_content(head[-1][1])
            if filled == HEAD_LINES:
                return head, chain(seen, blocks)
    return head, iter(seen)


def _has_content(text: str) -> bool:
    return bool(text.strip(BLANKS)) and not is_remark(text)


class Table(Part):
    """Iterate once, for the rows. The blocks must have content: see `first_content`."""

    def __init__(self, path: Path, blocks: Iterator[Block], columns: Headings, reading: Reading) -> None:
        self.path, self._warn = path, once_per_topic(reading.warn)
        head, self._blocks = _first_lines(blocks)
        self.layout: Layout = find_layout(path, head, columns, reading)
        self.header, self.places = self.layout.header, self.layout.places
        self.remarks = [text.strip() for _, text in head if is_remark(text)]
        #: The first lines that are not comments, in cells. The header is among them.
        self.head = [split(text, self.layout.delimiter) or [] for _, text in head if _has_content(text)]
        self._required = columns.needed(self.places)
        self._records = Records(path, self.layout.delimiter)
        self._doubly_quoted: list[str] | None = None
        self._skip: Callable[[InputError], None] | None = None

    def allow_long_rows(self, skip: Callable[[InputError], None] | None) -> None:
        """Let a cell be a whole article. With `skip`, a row with too many cells is left out."""
        self._records, self._skip = Records(self.path, self.layout.delimiter, MAX_LINE_BYTES), skip

    def _own_first_cells(self) -> Iterator[tuple[str, str]]:
        return (pair for row in self.head for pair in zip(self.header, row, strict=False))

    def _own_rows(self) -> Iterator[Rows]:
        for block in self._blocks:
            if (above := self.layout.first_line - block.line) > 0:
                block = Block(self.layout.first_line, b"".join(block.data.split(b"\n", above)[above:]))
            if block.data and (rows := self._plain_rows(block) or self._any_rows(block)):
                yield self._unquoted(rows)
        self._records.finish()

    def _unquoted(self, rows: Rows) -> Rows:
        """cypher-shell and Neo4j Browser put quotes round each text, and then round each cell."""
        if self._doubly_quoted is None:
            first = {name: column[:HEAD_LINES].to_pylist() for name, column in rows.columns.items()}
            self._doubly_quoted = [
                name
                for name, cells in first.items()
                if '"' in "".join(cells) and all(map(_QUOTED.fullmatch, cells))
            ]
            if self._doubly_quoted:
                example = shown(first[self._doubly_quoted[0]][0])
                self._warn(
                    "quotes", f"{rows.where(0)}: tripled quotes; those left in {example} are taken off"
                )
        bare = {
            name: pc.replace_substring_regex(rows.columns[name], '(?s)^"(.*)"$', r"\1")
            for name in self._doubly_quoted
        }
        return replace(rows, columns={**rows.columns, **bare})

    def _plain_rows(self, block: Block) -> Rows | None:
        """None unless each line is one full row, on which Arrow and `cells` agree."""
        data, layout = block.data, self.layout
        delimiter = "\x1f" if layout.delimiter == WHOLE_LINE else layout.delimiter
        if self._records.inside_quotes or not _is_plain(data, delimiter):
            return None
        names = [str(place) for place in range(layout.width)]
        try:
            table = csv.read_csv(
                pa.py_buffer(data),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                csv.ParseOptions(delimiter=delimiter),
                csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        columns = {name: table.column(place).combine_chunks() for name, place in layout.places.items()}
        if b'"' not in data and any(blank != delimiter and blank.encode() in data for blank in BLANKS):
            columns = {name: pc.utf8_trim(column, BLANKS) for name, column in columns.items()}
        key = self._required[0]
        filled = table.columns if delimiter == SPACE else [columns[name] for name in self._required]
        if (
            len(table) != data.count(b"\n")
            or any(pc.min(pc.binary_length(column)).as_py() == 0 for column in filled)
            or (layout.header and pc.index(columns[key], layout.header[layout.places[key]]).as_py() >= 0)
        ):
            return None
        return Rows(self.path, range(block.line, block.line + len(table)), columns)

    def _any_rows(self, block: Block) -> Rows:
        layout = self.layout
        lines, rows = [], []
        numbered = enumerate(block.data.decode().split("\n")[:-1], block.line)
        for line, text, cells in self._records.of(numbered):
            # Files that were joined repeat their header. In a list, that would be an id.
            if not any(cells) or (cells == layout.header and layout.width > 1):
                continue
            if text.lstrip(BLANKS + '"').startswith(COMMENT_MARKS) and self._is_comment(line, text, cells):
                continue
            if "\n" in text:
                self._check_joined(line, text)
            try:
                rows.append(cells if len(cells) == layout.width else self._fitted(line, cells))
                lines.append(line)
            except InputError as error:
                if not self._skip:
                    raise
                self._skip(error)
        columns = {name: texts(cells[place] for cells in rows) for name, place in layout.places.items()}
        return Rows(self.path, lines, columns)

    def _check_joined(self, line: int, text: str) -> None:
        """Two stray quotes make one cell of all between them. It shows, as each line is a row by itself."""
        delimiter, width = self.layout.delimiter, self.layout.width
        opening, *rest = (split(part.replace('"', ""), delimiter) or [] for part in text.split("\n"))
        cause = f"a quote opens here and closes on line {line + len(rest)}"
        if width == 1:
            self._warn("joined", f"{self.path}, line {line}: {cause}, so those lines are read as one id")
        for cells, raw in zip(rest, text.split("\n")[1:], strict=True):
            is_prose = raw.partition(delimiter)[2][:1] == " " != text.partition(delimiter)[2][:1]
            if 1 < width <= min(len(cells), len(opening)) and (delimiter == "\t" or not is_prose):
                pairs = [(opening[self.places[name]], cells[self.places[name]]) for name in self._required]
                if all(_is_like(*pair) for pair in pairs):
                    remedy = 'write a quote in a cell as "" and put quotes round the cell'
                    raise fault(self.path, line, f"{cause}, which would swallow whole rows; {remedy}")

    def _is_comment(self, line: int, text: str, cells: list[str]) -> bool:
        """For a line that begins with a mark but is not plainly a remark. Ids may begin so too."""
        is_quoted = text.lstrip(BLANKS).startswith('"')
        is_short = sum(map(bool, cells)) < len(self._required)
        if is_quoted:
            return is_short and is_remark(cells[0])
        if is_short or any(cells[self.layout.width :]):
            return True
        self._warn(
            "comment",
            f"{self.path}, line {line}: {shown(text)} is read as data; "
            "a comment needs a space after its mark, and an id in quotes gets no warning",
        )
        return False

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        layout, width = self.layout, self.layout.width
        if layout.delimiter == SPACE and layout.places.get("time") == width - 1 < len(cells):
            return [*cells[: width - 1], " ".join(cells[width - 1 :])]
        if any(cells[width:]):
            cause = f"{len(cells)} cells where the table has {width}"
            raise fault(self.path, line, f"{cause}; put quotes round a value that has the delimiter in it")
        return cells + [""] * (width - len(cells))


def _is_like(cell: str, other: str) -> bool:
    """Whether `other` could stand in the column of `cell`."""
    has_digits = [re.search(r"\d{4}", each) is not None for each in (cell, other)]
    return bool(other) and has_digits[0] <= has_digits[1] and (" " in other) <= (" " in cell)


def _is_plain(data: bytes, delimiter: str) -> bool:
    """No line may be a comment, and quotes must be used as RFC 4180 has it, within one line."""
    block = pa.array([data], pa.large_binary()).view(pa.large_string())
    has_marks = any(mark[:1].encode() in data for mark in COMMENT_MARKS)
    if has_marks and _matches(block, f"(?m)^[{BLANKS}]*({'|'.join(COMMENT_MARKS)})"):
        return False
    if delimiter == SPACE and (b"\t" in data or BLANKS[-1].encode() in data):
        return False
    if b'"' not in data:
        return True
    edge = f'[^"\n{BLANKS}{delimiter}]'
    cell = f'("([^"\n]|"")*"|({edge}([^"\n{delimiter}]*{edge})?)?)'
    return _matches(block, rf"\A({cell}([{delimiter}]{cell})*\n)*\z")


def _matches(block: pa.Array, pattern: str) -> bool:
    """Arrow's engine, unlike Python's, takes one step a byte."""
    return bool(pc.match_substring_regex(block, pattern)[0].as_py())
