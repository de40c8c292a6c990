"""The list of guarded users."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Texts, texts
from scheduler.core.errors import InputError
from scheduler.core.settings import Settings
from scheduler.formats.limits import shown
from scheduler.formats.naming import Headings
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.cells import BLANKS
from scheduler.formats.records.columns import IdReader, refuse_deleted, zone_column
from scheduler.formats.records.first_rows import is_header
from scheduler.formats.records.headers import LIST_HEAD_LINES
from scheduler.formats.records.parts import read_parts
from scheduler.formats.records.tables import HEAD_LINES
from scheduler.formats.records.text import Block, fault
from scheduler.formats.records.writing import id_cells, replacing, write_lines

_HEADINGS = Headings(
    {"user": "user_id users user_ids id ids uid account_id", "__deleted": ""}, ["user"], ["user"]
)
_WITH_ZONES = replace(
    _HEADINGS, headings={**_HEADINGS.headings, "time_zone": "tz time_zone_id"}, expected=["time_zone"]
)


def read_users(path: Path, reading: Reading = DEFAULT_READING) -> Texts:
    """The distinct ids, in the file's order: one a line, or a table's `user` column."""
    return _read(path, reading, _HEADINGS)[0]


def with_users(settings: Settings, path: Path, reading: Reading) -> tuple[Settings, Texts]:
    """`settings` with the table's `time_zone` column, if they have a use for it; and the ids."""
    if not settings.limits_interruptions:
        return settings, read_users(path, reading)
    ids, zoned = _read(path, reading, _WITH_ZONES)
    zoned = zoned.group_by(["user", "zone"], use_threads=False).aggregate([])
    users, names = (zoned[name].combine_chunks() for name in ("user", "zone"))
    if len(users.unique()) < len(users):
        counts = users.value_counts()
        user = counts.field("values").filter(pc.greater(counts.field("counts"), 1))[0]
        both = " and ".join(names.filter(pc.equal(users, user))[:2].to_pylist())
        raise InputError(f"{path}: the user {shown(user.as_py())} has two time zones, {both}; keep one")
    return replace(settings, zones=replace(settings.zones, users=users, names=names)), ids


def _read(path: Path, reading: Reading, headings: Headings) -> tuple[Texts, pa.Table]:
    """The distinct ids; and the `user` and `zone` of each row that has one."""
    reader, parts, zoned = IdReader(reading), [texts([])], [pa.table({"user": texts([]), "zone": texts([])})]
    for part in read_parts(path, headings, reading, lambda first, blocks: _preview(path, first, blocks)):
        found = []
        for rows in part:
            refuse_deleted(rows)
            found.append(reader.column(rows, "user"))
            if "time_zone" in rows.columns:
                zones = zone_column(rows, "time_zone")
                zoned.append(pa.table({"user": found[-1], "zone": zones}).drop_null())
        if found and not part.header and pc.all(pc.match_substring_regex(found[0], "[,;\t]")).as_py():
            reading.warn(
                f"{part.path}: each line, such as {shown(found[0][0].as_py())}, is read as one id; "
                "if these are columns, add a header that calls one of them user"
            )
        parts += found
    ids = pa.chunked_array(parts).unique()
    if not len(ids):
        reading.warn(f"{path}: there are no ids in it, so nobody is guarded")
    return ids, pa.concat_tables(zoned)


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
