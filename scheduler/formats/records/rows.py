"""What every kind of file is read into: rows of text, under the names of our fields."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from scheduler.core.arrays import Texts
from scheduler.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows of one file. A cell that is absent is empty."""

    path: Path
    lines: Sequence[int]
    columns: Mapping[str, Texts]
    #: What `lines` counts. A file that is not text has rows.
    unit: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        return f"{self.path}, {self.unit} {self.lines[row]}"

    def fault(self, row: int, cause: object) -> InputError:
        return InputError(f"{self.where(row)}: {cause}")

    def take(self, rows: Sequence[int]) -> "Rows":
        places = pa.array(rows, pa.int64())
        columns = {name: column.take(places) for name, column in self.columns.items()}
        return replace(self, lines=[self.lines[row] for row in rows], columns=columns)

    def records(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's line, and its cells that are not empty. For tables with few rows."""
        for line, row in zip(self.lines, pa.table(dict(self.columns)).to_pylist(), strict=True):
            yield line, {name: cell for name, cell in row.items() if cell}


class Part(ABC):
    """One file: delimited text, JSON or Parquet. Iterate once, for its rows."""

    path: Path
    #: The file's own names for its columns. Empty if it has none.
    header: Sequence[str]
    #: The place of each wanted column that it has.
    places: Mapping[str, int]
    #: Only in delimited text: the comments at the top, in which a file may say what it is.
    remarks: Sequence[str] = ()
    #: Heading to value, for each folder above the file: `language=de` gives {"language": "de"}.
    folders: Mapping[str, str] = {}
    #: The wanted `folders`, under our field names. Each is added to every row, unless the file has it too.
    constants: Mapping[str, str] = {}

    @property
    def headings(self) -> dict[str, str]:
        """By field, the file's own name for it. Empty if the file has no header."""
        return {name: self.header[place] for name, place in self.places.items() if self.header}

    def first_cells(self) -> list[tuple[str, str]]:
        """Headings with their cells, from its folders and its first rows. Unwanted columns are included."""
        return [*self.folders.items(), *self._own_first_cells()]

    def __iter__(self) -> Iterator[Rows]:
        for rows in self._own_rows():
            added = {name: pa.repeat(value, len(rows)) for name, value in self.constants.items()}
            yield replace(rows, columns=added | dict(rows.columns)) if added else rows

    @abstractmethod
    def _own_first_cells(self) -> Iterable[tuple[str, str]]:
        """Long cells, and those that are not text, may be left out."""

    @abstractmethod
    def _own_rows(self) -> Iterator[Rows]: ...
