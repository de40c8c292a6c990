"""Columns of text to ids, chances and times, with Arrow where every cell is in the usual form."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from scheduler.core.arrays import Floats, Longs, Texts
from scheduler.core.errors import InputError
from scheduler.formats.limits import END_OF_TIME, MAX_ID_LENGTH, shown
from scheduler.formats.messages.decoding import two_claims
from scheduler.formats.messages.fields import parse_id
from scheduler.formats.naming import RIVAL_CLAIM
from scheduler.formats.reading import Reading
from scheduler.formats.records.cells import NO_VALUE
from scheduler.formats.records.rows import Rows
from scheduler.formats.records.writing import unescaped
from scheduler.formats.times import date_order_of, parse_time

DELETED_ROW = "this row was deleted; a log of changes belongs in --events or on the topic"
_IS_TRUE = "(?i)^(true|t|1)$"
#: A list as JSON, Python or PostgreSQL writes it into one cell.
_LIST = r"""^(\[\s*(["'].*["']|\d+(\s*,\s*\d+)+)\s*\]|\{[\w"-]+(,[\w"-]+)+\})$"""
_DECIMAL = r"(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?"
_CLOCK = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"


def first_match(column: Texts, pattern: str) -> int | None:
    row: int = pc.index(pc.match_substring_regex(column, pattern), True).as_py()
    return row if row >= 0 else None


def _all_match(column: Texts, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(column, f"^({pattern})$")).as_py())


def _parse_distinct(
    rows: Rows, name: str, parse: Callable[[str], float], kind: type[np.generic]
) -> NDArray[Any]:
    """Parse in Python, each distinct text once."""
    encoded = rows.columns[name].dictionary_encode()
    values = np.empty(len(encoded.dictionary), kind)
    for place, text in enumerate(encoded.dictionary.to_pylist()):
        try:
            values[place] = parse(text)
        except InputError as error:
            raise rows.fault(pc.index(encoded.indices, place).as_py(), error) from None
    result: NDArray[Any] = values[encoded.indices.to_numpy()]
    return result


class IdReader:
    """One input's ids. It warns once each of ids that a spreadsheet rounded, escaped ones, and nulls."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._has_warned = self._has_unescaped = self._has_seen_null = False

    def column(self, rows: Rows, name: str) -> Texts:
        column = self.cells(rows, name)
        lengths = pc.binary_length(column).to_numpy()
        for row in np.flatnonzero((lengths == 0) | (lengths > MAX_ID_LENGTH)).tolist():
            try:
                parse_id(column[row].as_py(), name)
            except InputError as error:
                raise rows.fault(row, error) from None
        return self.check(column, rows.where)

    def cells(self, rows: Rows, name: str) -> Texts:
        """A column in which an id may be missing."""
        cells = rows.columns[name]
        if name == "claim" and RIVAL_CLAIM in rows.columns:
            rival = rows.columns[RIVAL_CLAIM]
            differs = pc.and_(pc.not_equal(cells, rival), pc.not_equal(rival, ""))
            if (row := pc.index(differs, True).as_py()) >= 0:
                raise rows.fault(row, two_claims(cells[row].as_py(), rival[row].as_py()))
        if name == "claim" and (row := first_match(cells, _LIST)) is not None:
            raise rows.fault(row, f"the claim is a list, {shown(cells[row].as_py())}; export one claim a row")
        if rows.unit != "line":  # Only text files have a spreadsheet's escapes.
            return cells
        ids: Texts = unescaped(cells)
        if ids is not cells and not self._has_unescaped and not ids.equals(cells):
            self._has_unescaped, row = True, pc.index(pc.equal(ids, cells), False).as_py()
            self._reading.warn(
                f"{rows.where(row)}: the apostrophe in {shown(cells[row].as_py())} is "
                "taken for a spreadsheet's formula escape and removed; double it to keep it"
            )
        return ids

    def check(self, ids: Texts, where: Callable[[int], str]) -> Texts:
        data = buffer.to_pybytes() if (buffer := ids.buffers()[2]) else b""
        if b"\\" in data and not self._has_seen_null and (null := pc.index(ids, r"\N").as_py()) >= 0:
            self._has_seen_null = True
            self._reading.warn(
                rf"{where(null)}: \N is how databases write a null, and is used as an id; remove such rows"
            )
        if self._has_warned or not (b"+" in data or b"." in data):
            return ids
        if (row := first_match(ids, r"^\d([.,]\d+)?[eE]\+\d\d$|^\d+\.0$")) is not None:
            self._has_warned = True
            self._reading.warn(
                f"{where(row)}: the id {shown(ids[row].as_py())} looks rounded or "
                "reformatted by a spreadsheet, and is used as it stands; export the column as text"
            )
        return ids


def refuse_deleted(rows: Rows) -> None:
    """Refuse a change log where a snapshot is wanted. Only `__deleted` tells Debezium's apart."""
    if "__deleted" in rows.columns and (row := first_match(rows.columns["__deleted"], _IS_TRUE)) is not None:
        raise rows.fault(row, DELETED_ROW)


def parse_chance(text: str) -> float:
    """`0.05`, `0,05` or `5%`. NaN if there is no value."""
    plain = unicodedata.normalize("NFKC", text).strip().lower()
    if plain in NO_VALUE:
        return float("nan")
    number = plain.removesuffix("%").strip().replace(",", ".")
    if re.fullmatch(_DECIMAL, number, re.ASCII):
        chance = float(number) / (100 if plain.endswith("%") else 1)
        if chance <= 1:
            return chance
    raise InputError(f"the probability must be a number from 0 to 1, not {shown(text)}")


def chance_column(rows: Rows, name: str) -> Floats:
    column = pc.replace_substring(rows.columns[name], ",", ".")
    if _all_match(column, f"{_DECIMAL}|"):
        chances = pc.if_else(pc.equal(column, ""), "nan", column).cast(pa.float64()).to_numpy()
        if not (chances > 1).any():
            return np.asarray(chances, np.float32)
    return _parse_distinct(rows, name, parse_chance, np.float32)


def label_column(rows: Rows, name: str, parse_label: Callable[[str], str | None]) -> pa.Array:
    """A column of few distinct values, such as time zones. Null where a cell has no value."""

    def parse(text: str) -> int:
        labels.append(None if text.strip().lower() in NO_VALUE else parse_label(text))
        return len(labels) - 1

    labels: list[str | None] = []
    places = _parse_distinct(rows, name, parse, np.int32)
    return pa.array(labels, pa.string()).take(places)


class Times:
    """Reads one file's times. A date such as 31/01/2026 settles the order of day and month for the rest."""

    def __init__(self, reading: Reading) -> None:
        self.date_order = reading.date_order

    def learn(self, texts: Iterable[object]) -> None:
        proofs = (date_order_of(text) for text in texts if isinstance(text, str) and len(text) <= 100)
        self.date_order = self.date_order or next(filter(None, proofs), None)

    def column(self, rows: Rows, name: str) -> Longs:
        times = _usual_times(rows.columns[name])
        if times is not None and ((times >= 0) & (times < END_OF_TIME)).all():
            return times
        self.learn(rows.columns[name].unique().to_pylist())
        return _parse_distinct(rows, name, lambda text: parse_time(text, self.date_order), np.int64)


def _usual_times(column: Texts) -> Longs | None:
    try:
        if _all_match(column, _CLOCK + r"(Z|[-+]\d\d(:?\d\d)?)"):
            times = column.cast(pa.timestamp("us", "UTC"))
        elif _all_match(column, _CLOCK):
            times = column.cast(pa.timestamp("us"))
        elif _all_match(column, r"\d{1,11}(\.\d{1,6})?"):
            times = pc.multiply(column.cast(pa.decimal128(17, 6)), pa.scalar(10**6, pa.decimal128(7)))
        elif _all_match(column, r"[1-9]\d{12}"):
            times = pc.multiply(column.cast(pa.int64()), 1000)
        elif _all_match(column, r"[1-9]\d{15}"):
            times = column
        else:
            return None
    except pa.ArrowInvalid:
        return None
    return np.asarray(times.cast(pa.int64()).to_numpy(), np.int64)
