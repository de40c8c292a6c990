"""Parquet. Its columns are turned into text, so that ids and times follow the rules of any other table."""

import uuid
from collections import UserDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Texts, texts
from scheduler.core.errors import InputError
from scheduler.formats.limits import shown
from scheduler.formats.naming import Headings, value_at
from scheduler.formats.reading import Reading
from scheduler.formats.records.headers import check_header
from scheduler.formats.records.rows import Part, Rows
from scheduler.formats.records.unpacking import check_expansion

MAGIC = b"PAR1\x15"

_ROWS_AT_ONCE, _UNCHECKED_ROWS_AT_ONCE, _SAMPLE_ROWS = 1 << 18, 1 << 12, 100
#: The fields in which a number may have a fraction. In any other it must be whole, as an id is.
_FRACTIONAL = ("probability", "time", "harm", "rating", "rating_value", "verdict", "label")


class ParquetTable(Part):
    """A struct's members are columns too, by their dotted paths. Only the wanted columns are read."""

    def __init__(self, path: Path, data: bytes | None, columns: Headings, reading: Reading) -> None:
        """`data` is for what cannot be read in place: a pipe, or a compressed file."""
        import pyarrow.parquet as pq

        self.path, self._limits, self._sources = path, reading.limits, columns.sources
        self._source = path if data is None else pa.py_buffer(data)
        with self._translated(), pq.ParquetFile(self._source) as file:
            self._size, self._metadata = path.stat().st_size or len(data or b""), file.metadata
            self.header = _flat(file.schema_arrow.empty_table()).column_names
        self.places = columns.find(self.header)
        check_header(str(path), self.header, columns, reading)
        with self._translated():
            groups = map(self._metadata.row_group, range(self._metadata.num_row_groups))
            # The footer's figures for single columns are not asked for: damage there aborts Arrow.
            self._stated_bytes = sum(group.total_byte_size for group in groups)
        least = 4 * self._metadata.num_rows * len(self.places)
        check_expansion(path, self._size, max(self._stated_bytes, least), self._limits)

    def _own_first_cells(self) -> Iterator[tuple[str, str]]:
        with self._translated():
            leaves = (column for column in self._metadata.schema if not column.max_repetition_level)
            paths = [column.path for column in leaves if column.physical_type == "BYTE_ARRAY"]
            for table in islice(self._tables(paths, _SAMPLE_ROWS), 1):
                for heading, column in zip(table.column_names, table.columns, strict=True):
                    with suppress(pa.ArrowException):  # A decimal, for example, is stored as bytes too.
                        cells = column.cast(pa.binary()).drop_null().to_pylist()
                        yield from ((heading, cell.decode(errors="replace")) for cell in cells)

    def _own_rows(self) -> Iterator[Rows]:
        wanted = self.headings
        paths, first, size = sorted({*wanted.values()}), 1, 0
        with self._translated():
            for table in self._tables(paths, self._rows_at_once(paths)):
                cells = {name: table[heading].chunk(0) for name, heading in wanted.items()}
                size += sum(map(_expanded_size, cells.values()))
                check_expansion(self.path, self._size, size, self._limits)
                columns = {name: cache(partial(self._text, cells[name], name)) for name in cells}
                yield Rows(self.path, range(first, first + len(table)), _LazyTexts(columns), "row")
                first += len(table)

    def _rows_at_once(self, paths: list[str]) -> int:
        """How many rows are safe to expand together.

        Under five bytes a cell may mean one long text in many rows. Read as a dictionary, the text can be
        measured before it is expanded.
        """
        leaves, size = {column.path for column in self._metadata.schema}, 0
        if self._stated_bytes < 5 * self._metadata.num_rows * len(leaves):
            try:
                for table in self._tables(paths, _ROWS_AT_ONCE, dictionaries=sorted(leaves & {*paths})):
                    size += sum(_expanded_size(column.chunk(0)) for column in table.columns)
                    check_expansion(self.path, self._size, size, self._limits)
            except OSError:  # Arrow cannot read delta-encoded text as a dictionary.
                return _UNCHECKED_ROWS_AT_ONCE
        return _ROWS_AT_ONCE

    def _tables(self, paths: list[str], rows: int, dictionaries: list[str] | None = None) -> Iterator[Any]:
        import pyarrow.parquet as pq

        with pq.ParquetFile(
            self._source, read_dictionary=dictionaries, coerce_int96_timestamp_unit="us"
        ) as file:
            for batch in file.iter_batches(rows, columns=paths):
                yield _flat(pa.Table.from_batches([batch]))

    def _text(self, column: Any, name: str) -> Texts:
        try:
            if "*" in (source := self._sources.get(name, "")):
                inner = source[source.index("*") :]
                column = pa.array([value_at(cell, inner) for cell in column.to_pylist()])
            cells = _as_text(column, name)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, TypeError):
            values = f"{shown(str(column.type))} values"
            kind = "a list in each cell" if "list" in str(column.type) else values
            cause = f"the column {shown(self.headings[name])} has {kind}, which cannot be the {name}"
            raise InputError(f"{self.path}: {cause}; export one value a row, as text") from None
        return cells.fill_null("") if cells.null_count else cells

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{self.path}: the Parquet file is damaged or cut off: {shown(str(error))}"
            ) from None


class _LazyTexts(UserDict[str, Callable[[], Texts]]):
    """Columns that are converted to text on first use, so that an unused one may have any type."""

    def __getitem__(self, name: str) -> Texts:
        return self.data[name]()


def _flat(table: Any) -> Any:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _expanded_size(column: Any) -> int:
    if pa.types.is_dictionary(column.type):
        column.validate(full=True)
        lengths = pc.binary_length(column.dictionary.cast(pa.binary()))
        return int(pc.sum(lengths.take(column.indices), min_count=0).as_py()) + 4 * len(column)
    return int(column.nbytes)


def _as_text(column: Any, name: str) -> Texts:
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    kind = column.type
    if kind == pa.binary(16):
        return texts(str(uuid.UUID(bytes=value)) if value else "" for value in column.to_pylist())
    if pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp("us"), safe=False)  # What is stored is UTC, whatever the zone.
    elif pa.types.is_floating(kind) and name not in _FRACTIONAL:
        # pandas makes floats of whole numbers beside a gap. From 2^53 they have lost digits.
        if (pc.max(pc.abs(column)).as_py() or 0) >= (2**53 if kind == pa.float64() else 2**24):
            raise TypeError
        column = pc.if_else(pc.is_nan(column), None, column).cast(pa.int64())
    elif pa.types.is_floating(kind) and name == "time":
        return texts("" if value is None else repr(value) for value in column.to_pylist())
    elif kind in (pa.float32(), pa.float64()):
        column = pc.add(column, pa.scalar(0, kind))  # Makes 0 of -0, whose sign no probability may have.
    elif name in ("appearances", "link") and pa.types.is_nested(kind):
        lists = column.cast(pa.list_(pa.string()))
        filled = pa.ListArray.from_arrays(lists.offsets, lists.values.fill_null(""))
        column = pc.binary_join(filled, " ")
    column = column.cast(pa.string())
    if not pa.types.is_integer(kind):
        column.validate(full=True)  # Parquet's reader takes the file's word that text is UTF-8.
    return column
