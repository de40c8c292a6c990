"""The one way from a path to records.

    a folder -> its files -> decompressed -> Parquet, or text -> JSON, or a delimited table -> rows

Each step goes by what is in the file, never by its name.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

from scheduler.core.errors import InputError
from scheduler.formats.messages.fields import parse_text
from scheduler.formats.naming import Headings
from scheduler.formats.reading import Reading
from scheduler.formats.records import parquet
from scheduler.formats.records.json_objects import JsonTable, is_json
from scheduler.formats.records.rows import Part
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
        folders = _folder_columns(file.relative_to(path).parts[:-1])
        constants = _constants(folders, columns)
        if (part := _open(file, columns, constants, reading, preview)) is None:
            continue
        part.folders, part.constants = folders, constants
        first = first or part
        if bool(part.header) != bool(first.header):
            raise InputError(f"{file}: it or {first.path.name} has no header; give every part one, or none")
        yield part


def _open(
    path: Path, columns: Headings, constants: Mapping[str, str], reading: Reading, preview: Preview
) -> Part | None:
    chunks = read_chunks(path, reading.limits)
    head = next(chunks, b"")
    if head.startswith(parquet.MAGIC):
        data = None if _is_bare_parquet(path) else b"".join([head, *chunks])
        return parquet.ParquetTable(path, data, _without(columns, constants), reading)
    first, blocks = first_content(decoded_blocks(path, chain([head], chunks), reading))
    first, blocks = first_content(preview(first, blocks))
    if not first:
        return None
    if is_json(first):
        return JsonTable(path, first, blocks, columns)
    return Table(path, blocks, _without(columns, constants), reading)


def _is_bare_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(len(parquet.MAGIC)) == parquet.MAGIC


def _folder_columns(names: Sequence[str]) -> dict[str, str]:
    """Spark leaves a column out of the files when it names folders after it, as in `claim=c1`."""
    pairs = (name.replace("__HIVE_DEFAULT_PARTITION__", "").partition("=") for name in names)
    return {unquote(heading): unquote(cell) for heading, _, cell in pairs}


def _constants(folders: Mapping[str, str], columns: Headings) -> dict[str, str]:
    cells, places = list(folders.values()), columns.find(list(folders))
    # A folder's `date` is only the day on which its events fall.
    return {name: parse_text(cells[place], name) for name, place in places.items() if name != "time"}


def _without(columns: Headings, constants: Mapping[str, str]) -> Headings:
    def rest(names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in constants]

    if not constants or not rest(columns.required):
        return columns
    others = list(map(rest, columns.alternatives))
    return replace(columns, required=rest(columns.required), order=rest(columns.order), alternatives=others)
