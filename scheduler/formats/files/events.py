"""Recorded events, from and to a file."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Texts, texts
from scheduler.core.errors import InputError
from scheduler.core.events import Batch, Change, Share, Shares, recorded_order
from scheduler.core.units import SECOND
from scheduler.formats.limits import shown
from scheduler.formats.messages.codec import decode_object, encode_event, usual_share
from scheduler.formats.messages.fields import Mark, parse_event
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.columns import IdReader, Times, first_match, parse_chance
from scheduler.formats.records.headers import Headings
from scheduler.formats.records.json_objects import Objects, is_json, json_objects
from scheduler.formats.records.tables import Rows, Table, first_content
from scheduler.formats.records.text import fault, read_blocks
from scheduler.formats.records.writing import ROWS_AT_ONCE, replacing, write_lines

_IDS = ("user", "claim", "follower", "followee")
_HEADINGS = Headings(
    {
        "user": "user_id uid account_id author_id",
        "claim": "claim_id",
        "time": "timestamp created_at shared_at event_time datetime ts time_utc date",
        **dict.fromkeys(
            ("type", "follower", "followee", "probability", "title", "text", "link", "language"), ""
        ),
    },
    required=["user", "claim", "time"],
    order=["user", "claim", "time"],
)
#: If every time in a table lies in one of these ranges of seconds, in 1970, they are not Unix times.
_LOOKALIKES = {(36_526, 55_153): "a spreadsheet's day numbers", (20_000_101, 20_501_231): "dates as YYYYMMDD"}


def read_events(path: Path, reading: Reading = DEFAULT_READING) -> list[Batch]:
    """JSON Lines, a JSON array or a table, in recorded order. A repeated share counts once."""
    first, blocks = first_content(read_blocks(path, reading))
    recording = _Recording(path, reading)
    if first and is_json(first):
        for objects in json_objects(path, first, blocks):
            recording.add_objects(objects)
    elif first:
        for rows in Table(path, blocks, _HEADINGS, reading):
            recording.add_rows(rows)
        recording.check_table_times()
    return recording.batches()


class _Recording:
    """Collects a file's events: shares as columns, changes as they are."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path, self._reading = path, reading
        self._times, self._ids = Times(reading), IdReader(path, reading)
        self._shares: list[Shares] = []
        self._changes: list[Change] = []
        self._first_rows: Rows | None = None

    def add_objects(self, objects: Objects) -> None:
        lines, shares, unusual = [], [], []
        for line, raw in objects:
            try:
                if share := usual_share(raw):
                    lines.append(line)
                    shares.append(share)
                else:
                    unusual.append((line, _HEADINGS.renamed(decode_object(raw))))
            except InputError as error:
                raise fault(self._path, line, error) from None
        if shares:
            users, claims, times = zip(*shares, strict=True)
            self._add(Shares(texts(users), texts(claims), np.array(times, np.int64)), lines)
        self._add_records(unusual)

    def add_rows(self, rows: Rows) -> None:
        if "type" in rows.columns:
            is_share = pc.is_in(pc.utf8_lower(rows.columns["type"]), texts(["", "share"]))
            others = rows.take(pc.indices_nonzero(pc.invert(is_share)).to_pylist())
            ids = {name: self._ids.cells(others, name) for name in others.columns if name in _IDS}
            self._add_records(list(replace(others, columns={**others.columns, **ids}).records()))
            rows = rows.take(pc.indices_nonzero(is_share).to_pylist())
        if rows:
            self._first_rows = self._first_rows or rows
            users, claims = self._ids.column(rows, "user"), self._ids.column(rows, "claim")
            self._add(Shares(users, claims, self._times.column(rows, "time")), rows.lines)

    def _add_records(self, records: list[tuple[int, dict[str, Any]]]) -> None:
        """Parse events one by one: changes, and shares in an unusual form."""
        self._times.learn(fields.get("time") for _, fields in records)
        lines, shares = [], []
        for line, fields in records:
            try:
                if "followee" in fields and isinstance(fields.get("probability"), str):
                    chance = parse_chance(fields["probability"])
                    fields["probability"] = None if np.isnan(chance) else chance
                event = parse_event(fields, self._times.date_order)
            except InputError as error:
                raise fault(self._path, line, error) from None
            if isinstance(event, Share):
                lines.append(line)
                shares.append(event)
            elif not isinstance(event, Mark):
                self._changes.append(event)
        self._add(Shares.of(shares), lines)

    def _add(self, shares: Shares, lines: Sequence[int]) -> None:
        for ids in (shares.users, shares.claims):
            self._ids.check(ids, lines.__getitem__)
        self._shares.append(shares)

    def check_table_times(self) -> None:
        """A spreadsheet can turn times into numbers that pass for Unix seconds."""
        if not (rows := self._first_rows):
            return
        cells = rows.columns["time"]
        times = np.concatenate([shares.times for shares in self._shares]) / SECOND
        for (low, high), kind in _LOOKALIKES.items():
            if low <= times.min() and times.max() <= high:
                cause = f"times such as {shown(cells[0].as_py())} look like {kind}, not Unix seconds"
                raise rows.fault(0, f"{cause}; save them as 2026-01-31 12:00:00")
        if (row := first_match(cells, r"^\d[.,]\d{1,5}E\+(09|1\d)$")) is not None:
            self._reading.warn(
                f"{self._path}, line {rows.lines[row]}: the time {shown(cells[row].as_py())} looks rounded "
                "by a spreadsheet, and is used as it stands; export the column as text"
            )

    def batches(self) -> list[Batch]:
        # Each change gets a row with its sort key, so that one stable sort orders changes and shares.
        keys = Shares.of(
            [Share(user, claim, time) for time, user, claim in map(recorded_order, self._changes)]
        )
        parts, self._shares = [keys, *self._shares], []
        table = pa.table(
            {
                "time": np.concatenate([part.times for part in parts]),
                "user": pa.concat_arrays([part.users for part in parts]),
                "claim": pa.concat_arrays([part.claims for part in parts]),
            }
        )
        del parts
        if not len(table):
            self._reading.warn(f"{self._path}: there are no events in it")
            return []
        order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names]).to_numpy()
        times, users, claims = (column.chunk(0).take(order) for column in table.columns)
        is_new = order < len(keys)
        is_new[0] = True
        for column in (times, users, claims):
            is_new[1:] |= pc.not_equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False)
        shares = Shares(users, claims, times.to_numpy().copy())
        if repeats := len(order) - int(is_new.sum()):
            self._reading.warn(f"{self._path}: {repeats:,} repeated shares count once")
            shares, order = shares[np.flatnonzero(is_new)], order[is_new]
        batches: list[Batch] = []
        start = 0
        for place in np.flatnonzero(order < len(keys)).tolist():
            batches += [shares[start:place]] if place > start else []
            batches.append(self._changes[order[place]])
            start = place + 1
        return [*batches, shares[start:]] if start < len(shares) else batches


def write_events(batches: Iterable[Batch], path: Path) -> None:
    """JSON Lines, each as `encode_event` gives it."""
    with replacing(path) as stream:
        for batch in batches:
            if not isinstance(batch, Shares):
                stream.write(encode_event(batch) + b"\n")
                continue
            for start in range(0, len(batch), ROWS_AT_ONCE):
                part = batch[start : start + ROWS_AT_ONCE]
                times = pa.array(part.times, pa.timestamp("us")).cast(pa.string())
                times = pc.replace_substring(pc.replace_substring(times, ".000000", ""), " ", "T")
                users, claims = _escaped(part.users), _escaped(part.claims)
                write_lines(stream, '{"user":"', users, '","claim":"', claims, '","time":"', times, 'Z"}')


def _escaped(ids: Texts) -> Texts:
    if first_match(ids, r'["\\\x00-\x1f]') is None:
        return ids
    return texts(msgspec.json.encode(name)[1:-1].decode() for name in ids.to_pylist())
