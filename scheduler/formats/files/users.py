"""The list of guarded users."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Texts, texts
from scheduler.core.errors import InputError
from scheduler.core.settings import Settings, UserLanguages
from scheduler.formats.languages import parse_language
from scheduler.formats.limits import shown
from scheduler.formats.naming import LANGUAGE_HEADINGS, ZONE_HEADINGS, Headings, plain_heading
from scheduler.formats.reading import DEFAULT_READING, Reading, once_per_topic
from scheduler.formats.records.cells import BLANKS
from scheduler.formats.records.columns import IdReader, label_column, refuse_deleted
from scheduler.formats.records.first_rows import is_header
from scheduler.formats.records.headers import LIST_HEAD_LINES
from scheduler.formats.records.json_objects import is_json
from scheduler.formats.records.parts import read_parts
from scheduler.formats.records.rows import Part
from scheduler.formats.records.tables import HEAD_LINES
from scheduler.formats.records.text import Block, fault
from scheduler.formats.records.writing import id_cells, replacing, write_lines
from scheduler.formats.time_zones import parse_zone

_HEADINGS = Headings(
    {"user": "user_id users user_ids id ids uid account_id", "__deleted": ""}, ["user"], ["user"]
)
#: What a table may say about each user: the headings that it goes by, and its parser.
_DETAILS = {"time_zone": (ZONE_HEADINGS, parse_zone), "language": (LANGUAGE_HEADINGS, parse_language)}
#: Headings, as `plain_heading` gives them, and cells that suggest that some listed users want no prebunks.
_CONSENT_HEADING = re.compile(
    r"consent|opt(ed)?(in|out)|subscri|status(?!es)|state$|active$|activated|(en|dis)abled|block|banned|suspend"
    r"|^(?!__).*deleted|erased|allow|permi(t|ssion)|notif|push|donot|dnd|mute|suppress|marketing|gdpr|agree"
    r"|accept|enrol|guard|withdr|revoke|exclude|contactable|einwillig|abgemeldet"
    r"|newsletter|alerts?$|wants|receive|prebunk|(mail|sms|contact)ok|^okto|eligible|participat"
)
_CONSENT_CELL = re.compile(
    r"unsub(scribed?)?|opt(ed)?[ _-]?out|inactive|deactivated|disabled|blocked|banned|suspended|deleted"
    r"|withdrawn|revoked|declined|denied|cleaned",
    re.IGNORECASE,
)
_JSON_KEY = re.compile(rb'"([^"\n]{1,60})"\s*:')


def read_users(path: Path, reading: Reading = DEFAULT_READING) -> Texts:
    """The distinct ids, in the file's order: one a line, or a table's `user` column."""
    return _read(path, reading, ())[0]


def with_users(settings: Settings, path: Path, reading: Reading) -> tuple[Settings, Texts]:
    """`settings` with the table's languages, and its time zones if they have a use for them; and the ids."""
    wanted = list(_DETAILS) if settings.limits_interruptions else ["language"]
    ids, details = _read(path, reading, wanted)
    if twice := _with_two(*details["language"]):
        reading.warn(f"{path}: the user {twice[0]} has two languages, {twice[1]}; the last is used")
    if len(details["language"][0]):
        settings = replace(settings, user_languages=UserLanguages(*details["language"]))
    if "time_zone" in details:
        users, names = details["time_zone"]
        if twice := _with_two(users, names):
            raise InputError(f"{path}: the user {twice[0]} has two time zones, {twice[1]}; keep one")
        settings = replace(settings, zones=replace(settings.zones, users=users, names=names))
    return settings, ids


def _with_two(users: Texts, labels: Texts) -> tuple[str, str] | None:
    """A user who has several labels, and two of those."""
    counts = users.value_counts()
    if len(counts) == len(users):
        return None
    user = counts.field("values").filter(pc.greater(counts.field("counts"), 1))[0]
    return shown(user.as_py()), " and ".join(labels.filter(pc.equal(users, user))[:2].to_pylist())


def _read(
    path: Path, reading: Reading, wanted: Sequence[str]
) -> tuple[Texts, dict[str, tuple[Texts, Texts]]]:
    """The distinct ids; and for each wanted detail, the distinct pairs of a user and a value."""
    names = {**_HEADINGS.headings, **{name: _DETAILS[name][0] for name in wanted}}
    headings, warn = (
        replace(_HEADINGS, headings=names, expected=["user", *wanted]),
        once_per_topic(reading.warn),
    )
    reader, parts, keys = IdReader(reading), [texts([])], set[str]()
    details = {name: [pa.table({"user": texts([]), "value": texts([])})] for name in wanted}
    for part in read_parts(path, headings, reading, partial(_preview, path, keys)):
        found = []
        for rows in part:
            refuse_deleted(rows)
            found.append(reader.column(rows, "user"))
            for name in details.keys() & rows.columns:
                values = label_column(rows, name, partial(_parse_detail, part, name, warn))
                details[name].append(pa.table({"user": found[-1], "value": values}).drop_null())
        if found and not part.header and pc.all(pc.match_substring_regex(found[0], "[,;\t]")).as_py():
            reading.warn(
                f"{part.path}: each line, such as {shown(found[0][0].as_py())}, is read as one id; "
                "if these are columns, add a header that calls one of them user"
            )
        for column in _about_consent(part, [*sorted(keys), *part.folders]):
            warn(
                column.rpartition(".")[2],
                f"{part.path}: the column {shown(column)} may say who wants prebunks, and is not read: "
                "every listed user is guarded, so remove the rows of those who have opted out",
            )
        parts += found
    ids = pa.chunked_array(parts).unique()
    if not len(ids):
        reading.warn(f"{path}: there are no ids in it, so nobody is guarded")
    return ids, {name: _distinct_pairs(tables) for name, tables in details.items()}


def _distinct_pairs(tables: list[pa.Table]) -> tuple[Texts, Texts]:
    pairs = pa.concat_tables(tables).group_by(["user", "value"], use_threads=False).aggregate([])
    return pairs["user"].combine_chunks(), pairs["value"].combine_chunks()


def _parse_detail(part: Part, name: str, warn: Callable[[str, str], None], cell: str) -> str | None:
    """A wrong time zone wakes people, so it is refused. But a column called `zone` may be something else."""
    try:
        return _DETAILS[name][1](cell)
    except InputError as error:
        if name == "time_zone" and "zone" not in map(plain_heading, part.header):
            raise
        warn(name, f"{part.path}: users with a {name} that cannot be read get the default: {error}")
        return None


def _about_consent(part: Part, other_headings: list[str]) -> list[str]:
    """The unread columns whose heading, or whose cell in one of the first rows, suggests consent."""
    found = [heading for heading, cell in part.first_cells() if _CONSENT_CELL.fullmatch(cell)]
    found += [
        each for each in (*part.header, *other_headings) if _CONSENT_HEADING.search(plain_heading(each))
    ]
    return [heading for heading in found if heading not in part.headings.values()]


def _preview(path: Path, keys: set[str], first: str, blocks: Iterator[Block]) -> Iterator[Block]:
    """Adds to `keys` those of all JSON objects: a key about consent may be on only a few of them."""
    if re.match(r'\[\s*("|\d+\s*,)', first):
        raise fault(path, 1, "this is a JSON list of ids; give one id a line")
    for block in blocks:
        if is_json(first):
            keys.update(key.decode() for key in set(_JSON_KEY.findall(block.data)))
        yield _without_empty_columns(block)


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
