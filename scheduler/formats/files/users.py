"""The list of guarded users."""

import re
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Texts, texts
from scheduler.formats.limits import shown
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.columns import IdReader
from scheduler.formats.records.headers import LIST_HEAD_LINES, Headings
from scheduler.formats.records.tables import Table, first_content
from scheduler.formats.records.text import Block, fault, read_blocks
from scheduler.formats.records.writing import id_cells, replacing, write_lines

_HEADINGS = Headings({"user": "user_id users user_ids id ids uid account_id"}, ["user"], ["user"])


def read_users(path: Path, reading: Reading = DEFAULT_READING) -> Texts:
    """The distinct ids, in the file's order: one a line, or a table's `user` column."""
    first, blocks = first_content(map(_without_empty_columns, read_blocks(path, reading)))
    if re.match(r'[\[{]\s*(["{]|$)', first):
        raise fault(path, 1, "this is JSON; give one id a line")
    parts = [texts([])]
    if first:
        table = Table(path, blocks, _HEADINGS, reading)
        reader = IdReader(path, reading)
        parts += (reader.column(rows, "user") for rows in table)
    ids = pa.chunked_array(parts).unique()
    if not len(ids):
        reading.warn(f"{path}: there are no ids in it, so nobody is guarded")
    elif (
        not table.layout.header
        and '"' not in first
        and pc.all(pc.match_substring_regex(ids, "[,;\t]")).as_py()
    ):
        reading.warn(
            f"{path}: each line, such as {shown(ids[0].as_py())}, is read as one id; "
            "if these are columns, add a header that calls one of them user"
        )
    return ids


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
        if any(
            _HEADINGS.find(re.split(r"[\n\t,;|]", name)) or "sep=" in name.lower()
            for name in ids[:LIST_HEAD_LINES].to_pylist()
        ):
            stream.write(b"user\n")
        write_lines(stream, id_cells(ids))
