"""The list of guarded users."""

import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Texts, texts
from scheduler.formats.limits import shown
from scheduler.formats.naming import Headings
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.cells import BLANKS
from scheduler.formats.records.columns import IdReader
from scheduler.formats.records.first_rows import is_header
from scheduler.formats.records.headers import LIST_HEAD_LINES
from scheduler.formats.records.parts import read_parts
from scheduler.formats.records.tables import HEAD_LINES
from scheduler.formats.records.text import Block, fault
from scheduler.formats.records.writing import id_cells, replacing, write_lines

_HEADINGS = Headings({"user": "user_id users user_ids id ids uid account_id"}, ["user"], ["user"])


def read_users(path: Path, reading: Reading = DEFAULT_READING) -> Texts:
    """The distinct ids, in the file's order: one a line, or a table's `user` column."""
    reader, parts = IdReader(reading), [texts([])]
    for part in read_parts(path, _HEADINGS, reading, lambda first, blocks: _preview(path, first, blocks)):
        found = [reader.column(rows, "user") for rows in part]
        if found and not part.header and _look_like_rows(found[0]):
            reading.warn(
                f"{part.path}: each line, such as {shown(found[0][0].as_py())}, is read as one id; "
                "if these are columns, add a header that calls one of them user"
            )
        parts += found
    ids = pa.chunked_array(parts).unique()
    if not len(ids):
        reading.warn(f"{path}: there are no ids in it, so nobody is guarded")
    return ids


def _look_like_rows(ids: Texts) -> bool:
    return bool(pc.all(pc.match_substring_regex(ids, "[,;\t]")).as_py())


def _preview(path: Path, first: str, blocks: Iterator[Block]) -> Iterator[Block]:
    if re.match(r'\[\s*("|\d+\s*,)', first):
        raise fault(path, 1, "this is a JSON list of ids; give one id a line")
    return map(_without_empty_columns, blocks)


def _without_empty_columns(block: Block) -> Block:
    """A spreadsheet saves a list as `u1,,` if a cell to its right was ever used."""
    for delimiter in (b",", b";"):
        if block.data.count(delimiter + b"\n") == block.data.count(b"\n") and b'"\n' not in block.data:
            return Block(block.line, b"".join(line.rstrip(delimiter) + b"\n" for _, line in block.lines()))
    return block


def write_users(ids: Texts, path: Path) -> None:
    """One id a line."""
    with replacing(path) as stream:
        # A header, only if one of the first ids would otherwise be taken for one.
        cells = id_cells(ids)
        head = [[line.strip(BLANKS)] for cell in cells[:HEAD_LINES].to_pylist() for line in cell.split("\n")]
        if (head and is_header(head[0], head[1:HEAD_LINES], 1)) or any(
            _HEADINGS.find(re.split(r"[\n\t,;|]", name)) or "sep=" in name.lower()
            for name in ids[:LIST_HEAD_LINES].to_pylist()
        ):
            stream.write(b"user\n")
        write_lines(stream, cells)
