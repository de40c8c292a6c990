"""The one way from a path to records.

    a folder -> its files -> decompressed -> Parquet, or text -> JSON, or a delimited table -> rows

Each step goes by what is in the file, never by its name.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from scheduler.core.errors import InputError
from scheduler.formats.messages.fields import parse_text
from scheduler.formats.naming import Headings
from scheduler.formats.reading import Reading
from scheduler.formats.records import parquet
from scheduler.formats.records.json_objects import JsonTable, is_json
from scheduler.formats.records.rows import Part, Rows
from scheduler.formats.records.tables import Table, first_content
from scheduler.formats.records.text import Block, decoded_blocks
from scheduler.formats.records.unpacking import part_files, read_chunks

#: A hook that gets a text file's first line with content and its blocks, and returns the blocks to read.
Preview = Callable[[str, Iterator[Block]], Iterator[Block]]


def read_parts(
    path: Path, columns: Headings, reading: Reading, preview: Preview = lambda _, blocks: blocks
) -> Iterator[Part]:
    """Each file that is not empty. Finish with one before asking for the next."""
    path, columns = Path(path), columns.given(reading.fields)
    first: Part | None = None
    for file in part_files(path):
        part = _open(file, columns, _partition(file.relative_to(path).parts[:-1], columns), reading, preview)
        if part is None:
            continue
        first = first or part
        if bool(part.header) != bool(first.header):
            raise InputError(f"{file}: it or {first.path.name} has no header; give every part one, or none")
        yield part


def _open(
    path: Path, columns: Headings, constants: Mapping[str, str], reading: Reading, preview: Preview
) -> Part | None:
    chunks = read_chunks(path, reading.limits)
    head = next(chunks, b"")
    part: Part
    if head.startswith(parquet.MAGIC):
        data = None if _is_bare_parquet(path) else b"".join([head, *chunks])
        part = parquet.ParquetTable(path, data, _without(columns, constants), reading)
    else:
        first, blocks = first_content(decoded_blocks(path, chain([head], chunks), reading))
        first, blocks = first_content(preview(first, blocks))
        if not first:
            return None
        if is_json(first):
            return JsonTable(path, first, blocks, columns, constants)
        part = Table(path, blocks, _without(columns, constants), reading)
    return _Partition(part, constants) if constants else part


def _is_bare_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(len(parquet.MAGIC)) == parquet.MAGIC


def _partition(folders: Sequence[str], columns: Headings) -> dict[str, str]:
    """Spark leaves a column out of the files when it names folders after it, as in `claim=c1`."""
    names = [unquote(folder.partition("=")[0]) for folder in folders]
    values = [unquote(folder.partition("=")[2]) for folder in folders]
    values = [value.replace("__HIVE_DEFAULT_PARTITION__", "") for value in values]
    # A folder's `date` is only the day on which its events fall.
    places = columns.find(names)
    return {name: parse_text(values[place], name) for name, place in places.items() if name != "time"}


def _without(columns: Headings, constants: Mapping[str, str]) -> Headings:
    def rest(names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in constants]

    if not constants or not rest(columns.required):
        return columns
    others = list(map(rest, columns.alternatives))
    return replace(columns, required=rest(columns.required), order=rest(columns.order), alternatives=others)


class _Partition(Part):
    """A part, with the columns that its folders stand for."""

    def __init__(self, part: Part, constants: Mapping[str, str]) -> None:
        self.path, self.header, self.places = part.path, part.header, part.places
        self.head, self._part, self._constants = part.head, part, constants

    def __iter__(self) -> Iterator[Rows]:
        for rows in self._part:
            added = {name: pa.repeat(value, len(rows)) for name, value in self._constants.items()}
            yield replace(rows, columns=added | dict(rows.columns))
