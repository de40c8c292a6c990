"""Recorded events, from and to a file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from operator import itemgetter
from pathlib import Path
from typing import IO, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from scheduler.core.arrays import Texts, batches, texts
from scheduler.core.contents import Catalogue
from scheduler.core.errors import InputError
from scheduler.core.events import (
    SHARE,
    Activity,
    Change,
    Event,
    Frequent,
    Prebunk,
    Share,
    Step,
    recorded_order,
)
from scheduler.core.units import NEVER, SECOND
from scheduler.formats.limits import shown
from scheduler.formats.links import Appearances
from scheduler.formats.messages.codec import encode_event
from scheduler.formats.messages.decoding import EVENT_HEADINGS, EventDecoder, NoEventError, Record
from scheduler.formats.messages.fields import ID_FIELDS, LinkShare, Mark
from scheduler.formats.messages.json_text import escaped, time_texts
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.columns import IdReader, Times, first_match, parse_chance
from scheduler.formats.records.json_objects import JsonTable, Objects
from scheduler.formats.records.parts import read_parts
from scheduler.formats.records.rows import Rows
from scheduler.formats.records.text import fault
from scheduler.formats.records.writing import ROWS_AT_ONCE, replacing, write_lines

#: If every time in a file lies in one of these ranges of seconds, in 1970, they are not Unix times.
_NOT_UNIX_TIMES = {
    (36_526, 55_153): "a spreadsheet's day numbers",
    (20_000_101, 20_501_231): "dates as YYYYMMDD",
}


@dataclass(frozen=True, eq=False)
class Events:
    #: In recorded order.
    steps: list[Step]
    #: How many shares were of links, and those that matched no claim, with the link in the claim's place.
    link_count: int
    unmatched: Activity


def read_events(path: Path, reading: Reading = DEFAULT_READING) -> list[Step]:
    """In recorded order. A repeated share counts once."""
    return read_recorded(path, reading, Appearances({})).steps


def read_recorded(path: Path, reading: Reading, appearances: Appearances) -> Events:
    """Read events, and match shares of links. `appearances` learns the file's `prebunk` events."""
    recording = _Recording(path, reading)
    for part in read_parts(path, EVENT_HEADINGS, reading):
        if isinstance(part, JsonTable):
            for objects in part.objects():
                recording.add_objects(part.path, objects, dict(part.constants))
        else:
            for rows in part:
                recording.add_rows(rows, part.header)
    return recording.finish(appearances)


class _Recording:
    """Collects a file's events: shares as columns, changes as they are."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path, self._reading = path, reading
        self._times, self._ids = Times(reading), IdReader(reading)
        self._decoder = EventDecoder(replace(reading, warn=lambda text: reading.warn(f"{path}: {text}")))
        self._shares: list[Activity] = []
        self._links: list[Activity] = []
        self._changes: list[Change] = []
        self._first_at = ""
        self._deletions = self._without_link = 0
        self._has_seen_rows = False

    def add_objects(self, path: Path, objects: Objects, constants: dict[str, str]) -> None:
        is_usual, usual = self._decoder.usual([None if "type" in constants else raw for _, raw in objects])
        unusual = []
        for line, raw in compress(objects, ~is_usual) if len(usual) < len(objects) else ():
            try:
                record = self._decoder.record(raw)
            except NoEventError:
                continue
            except InputError as error:
                raise fault(path, line, error) from None
            unusual.append((line, replace(record, fields=constants | record.fields) if constants else record))
        rows = np.flatnonzero(is_usual)
        if shares := usual.of_kind(SHARE):
            lines = [objects[row][0] for row in rows[usual.kinds == SHARE].tolist()]
            self._add(self._shares, shares, Rows(path, lines, {}))
        edges = np.flatnonzero(usual.kinds != SHARE)
        edge_lines = [objects[row][0] for row in rows[edges].tolist()]
        changes = zip(edge_lines, usual[edges], strict=True)
        records = Rows(path, [line for line, _ in unusual], {}), [record for _, record in unusual]
        # Changes with one time and user keep the order of their lines.
        in_order = sorted([*changes, *self._add_records(*records)], key=itemgetter(0))
        self._changes += cast(list[Change], [change for _, change in in_order])

    def add_rows(self, rows: Rows, header: Sequence[str]) -> None:
        """Plain shares are taken as columns, and any other row as the same event in JSON would be."""
        is_share = _is_plain_share(rows)
        if not is_share.all():
            others = rows.take(np.flatnonzero(~is_share).tolist())
            ids = {name: self._ids.cells(others, name) for name in others.columns if name in ID_FIELDS}
            cells = pa.table({**others.columns, **ids}).to_pylist()
            found = dict.fromkeys(header)
            records = [Record({name: cell or None for name, cell in row.items()}, found) for row in cells]
            self._changes += [change for _, change in self._add_records(others, records)]
            rows = rows.take(np.flatnonzero(is_share).tolist())
        if rows:
            self._check_rounding(rows)
            self._decoder.check_sources(dict.fromkeys(header))
            users, times = self._ids.column(rows, "user"), self._times.column(rows, "time")
            if "claim" in rows.columns:
                claims = self._ids.column(rows, "claim")
                self._add(self._shares, Activity.of_shares(users, claims, times), rows)
            else:
                self._add(self._links, Activity.of_shares(users, rows.columns["link"], times), rows)

    def _add_records(self, rows: Rows, records: list[Record]) -> list[tuple[int, Change]]:
        """Parse events one by one. `rows` says where they stand. Returns the changes, with their lines."""
        self._times.learn(record.fields.get("time") for record in records)
        self._decoder.has_posts |= any(
            "link" in record.fields and not record.fields.get("claim") for record in records
        )
        shares: dict[int, Share] = {}
        links: dict[int, Share] = {}
        changes = []
        for row, record in enumerate(records):
            fields = record.fields
            try:
                if fields.get("followee") and isinstance(fields.get("probability"), str):
                    chance = parse_chance(fields["probability"])
                    fields["probability"] = None if np.isnan(chance) else chance
                event = self._decoder.event(record, self._times.date_order)
            except NoEventError:
                self._deletions += 1
                continue
            except InputError as error:
                raise rows.fault(row, error) from None
            if isinstance(event, Share):
                shares[row] = event
            elif isinstance(event, LinkShare) and not event.link:
                self._without_link += 1
            elif isinstance(event, LinkShare):
                links[row] = Share(event.user, event.link, event.time, event.posted)
            elif not isinstance(event, Mark):
                changes.append((rows.lines[row], event))
        for kept, found in ((self._shares, shares), (self._links, links)):
            if found:
                where = replace(rows, columns={}).take(list(found))
                self._add(kept, Activity.of(list(found.values())), where)
        return changes

    def _add(self, kept: list[Activity], shares: Activity, rows: Rows) -> None:
        for ids in (shares.users, shares.objects):
            self._ids.check(ids, rows.where)
        self._first_at = self._first_at or rows.where(0)
        kept.append(shares)

    def _check_rounding(self, rows: Rows) -> None:
        cells, is_first, self._has_seen_rows = rows.columns["time"], not self._has_seen_rows, True
        if is_first and (row := first_match(cells, r"^\d[.,]\d{1,5}E\+(09|1\d)$")) is not None:
            self._reading.warn(
                f"{rows.where(row)}: the time {shown(cells[row].as_py())} looks rounded "
                "by a spreadsheet, and is used as it stands; export the column as text"
            )

    def _check_times(self) -> None:
        """A spreadsheet can turn times into numbers that pass for Unix seconds."""
        if parts := self._shares + self._links:
            earliest = min(part.times.min() for part in parts) / SECOND
            latest = max(part.times.max() for part in parts) / SECOND
            for (low, high), kind in _NOT_UNIX_TIMES.items():
                if low <= earliest and latest <= high:
                    raise InputError(
                        f"{self._first_at}: times such as {earliest:.12g} look like {kind}, "
                        "and as Unix seconds would fall in 1970; save them as 2026-01-31 12:00:00"
                    )

    def finish(self, appearances: Appearances) -> Events:
        self._check_times()
        if self._deletions:
            self._reading.warn(
                f"{self._path}: {self._deletions:,} deleted rows are no events, and are left out"
            )
        if self._without_link:
            self._skip_posts_without_links()
        links = Activity.join(self._links)
        if not (self._shares or links or self._changes):
            self._reading.warn(f"{self._path}: there are no events in it")
        prebunks = [change for change in self._changes if isinstance(change, Prebunk)]
        matched, unmatched = _match_links(links.in_recorded_order(), prebunks, appearances)
        self._shares.append(matched)
        steps = without_true_claims(self._steps(), appearances.catalogue, self._reading)
        return Events(steps, len(links), unmatched)

    def _skip_posts_without_links(self) -> None:
        posts = f"{self._path}: {self._without_link:,} posts have no link"
        if not (self._links or self._shares):
            raise InputError(f"{posts}, and none has one; check --field link=NAME, or --field claim=NAME")
        self._reading.warn(f"{posts}, and are skipped")

    def _steps(self) -> list[Step]:
        """Everything in recorded order, without repeated shares."""
        changes = self._changes
        events, self._shares = Activity.join([Activity.of([*map(_as_row, changes)]), *self._shares]), []
        order = events.recorded_order()
        events, is_change = events[order], order < len(changes)
        is_repeat = ~is_change
        is_repeat[:1] = False
        for column in (pa.array(events.times), events.users, events.objects):
            is_repeat[1:] &= pc.equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False)
        is_repeat[1:] &= events.kinds[:-1] == SHARE
        if repeats := int(is_repeat.sum()):
            self._reading.warn(f"{self._path}: {repeats:,} repeated shares count once")
            rows = np.flatnonzero(~is_repeat)
            events, order, is_change = events[rows], order[rows], is_change[rows]
        steps: list[Step] = []
        start = 0
        for row in np.flatnonzero(is_change & (events.kinds == SHARE)).tolist():
            if row > start:
                steps.append(events[start:row])
            steps.append(cast(Step, changes[order[row]]))
            start = row + 1
        return [*steps, events[start:]] if start < len(events) else steps


def without_true_claims(steps: list[Step], catalogue: Catalogue, reading: Reading) -> list[Step]:
    """The engine ignores shares of claims rated true, but a score would count their exposures as unwarned."""
    if not catalogue.rated_true:
        return steps
    true_claims, kept, count = texts(catalogue.rated_true), list[Step](), 0
    for step in steps:
        if isinstance(step, Activity):
            is_true = (step.kinds == SHARE) & np.asarray(pc.is_in(step.objects, true_claims))
            step, count = step[np.flatnonzero(~is_true)], count + int(is_true.sum())
        kept += [step] if step else []
    if count:
        reading.warn(f"{count:,} shares are of claims that the catalogue rates true, and are left out")
    return kept


def _match_links(links: Activity, prebunks: list[Prebunk], known: Appearances) -> tuple[Activity, Activity]:
    """The shares of claims that these shares of links stand for, as in the daemon; and the unmatched links.

    `links` has a link in place of each claim. A `prebunk` event matches only shares from its own time on.
    """
    found, start = [], 0
    for prebunk in sorted(prebunks, key=recorded_order):
        if (stop := int(links.times.searchsorted(prebunk.time))) > start:
            found.append(_claims_of(links.objects[start:stop], known))
        known.announce(prebunk.claim, prebunk.content)
        start = stop
    claims = pa.concat_arrays([*found, _claims_of(links.objects[start:], known)])
    shares = replace(links[pc.list_parent_indices(claims).to_numpy()], objects=claims.flatten())
    return shares, links[np.flatnonzero(claims.value_lengths().to_numpy() == 0)]


def _claims_of(links: Texts, known: Appearances) -> pa.ListArray:
    encoded = links.dictionary_encode()
    claims = [known.claims(link) for link in encoded.dictionary.to_pylist()]
    return pa.array(claims, pa.list_(pa.string())).take(encoded.indices)


def _as_row(change: Change) -> Frequent:
    """A change that `Activity` cannot hold becomes a share with its sort key, so that one sort orders all."""
    if isinstance(change, Frequent):
        return change
    time, user, claim = recorded_order(change)
    return Share(user, claim, time)


def _is_plain_share(rows: Rows) -> NDArray[np.bool_]:
    """Which rows have nothing to them but a user, a time, and a claim or, if the table has none, a link."""
    columns = rows.columns
    subject = columns.get("claim", columns.get("link"))
    if subject is None or not {"user", "time"} <= columns.keys():
        return np.zeros(len(rows), np.bool_)
    is_plain = pc.not_equal(subject, "") if "claim" in columns else pc.match_substring(subject, ".")
    for name, values in (
        ("type", ["share"]),
        ("posted", []),
        ("__deleted", ["false"]),
        ("__op", ["c", "r", "u"]),
    ):
        if name in columns:
            is_plain = pc.and_(is_plain, pc.is_in(pc.utf8_lower(columns[name]), texts(["", *values])))
    return np.asarray(is_plain.to_numpy(zero_copy_only=False), np.bool_)


def write_events(events: Iterable[Step | Event | LinkShare], path: Path) -> None:
    """JSON Lines, each as `encode_event` gives it."""
    with replacing(path) as stream:
        for item in events:
            if isinstance(item, Activity):
                for rows in batches(item, ROWS_AT_ONCE):
                    _write_activity(rows, stream)
            else:
                stream.write(encode_event(item) + b"\n")


def _write_activity(run: Activity, stream: IO[bytes]) -> None:
    if (run.kinds != SHARE).any() or (run.posted != NEVER).any():
        stream.writelines(encode_event(event) + b"\n" for event in run)
        return
    users, claims, times = escaped(run.users), escaped(run.objects), time_texts(run.times)
    write_lines(stream, '{"user":"', users, '","claim":"', claims, '","time":"', times, 'Z"}')
