"""From the named values of one record to an event. Topics, files and the Python API share these rules."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, get_args

import msgspec

from scheduler.core.errors import InputError
from scheduler.core.events import Content, Event, Follow, Guard, Prebunk, Retract, Share, Unfollow, Unguard
from scheduler.formats.limits import MAX_CONTENT_BYTES, MAX_ID_LENGTH, shown
from scheduler.formats.messages import shapes
from scheduler.formats.reading import DateOrder
from scheduler.formats.times import parse_time

TYPES = {kind.__struct_config__.tag: kind for kind in get_args(shapes.Input)}
_ID_FIELDS = ("user", "claim", "follower", "followee")


@dataclass(frozen=True, slots=True)
class Mark:
    """Its partition will carry nothing more at or before `time`. With `end`, the stream is over."""

    time: int
    end: bool = False


def parse_id(value: object, what: str) -> str:
    """Text as it is, and a whole number as its digits. Beyond 2^53 a float may have lost some."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value).bit_length() < 10_000:
        value = str(value)
    if value is None or value == "":
        raise InputError(f"the {what} is empty")
    if not isinstance(value, str):
        raise InputError(f"the {what} must be text or a whole number in plain digits, not {shown(value)}")
    if len(value) > MAX_ID_LENGTH:
        raise InputError(f"the {what} is {len(value):,} characters long; the limit is {MAX_ID_LENGTH:,}")
    return value


def parse_links(value: object) -> tuple[str, ...]:
    """A list of links, or one cell that has several: between spaces, bars or commas, or as a list's text."""
    if isinstance(value, str):
        cell = value.strip()
        cell = re.sub(r"""["'],\s*["']""", " ", cell[1:-1]).strip("\"'") if cell[:1] in ("[", "{") else cell
        value = re.split(r"[,;]?\s+|[,;|](?=https?://|www\.)", cell.replace("\\/", "/"))
    if not isinstance(value, list | tuple | None) or not all(isinstance(link, str) for link in value or ()):
        raise InputError(f"the appearances must be a list of links, not {shown(value)}")
    return tuple(dict.fromkeys(link.strip() for link in value or () if link.strip(" |")))


def parse_content(
    title: str | None, text: str | None, link: str | None, language: str | None, appearances: object = None
) -> Content:
    size = sum(len(part.encode()) for part in (title, text, link, language) if part)
    if not size:
        raise InputError("the prebunk has no title, text, link or language")
    if size > MAX_CONTENT_BYTES:
        raise InputError(f"the prebunk's content is {size:,} bytes; the limit is {MAX_CONTENT_BYTES:,}")
    return Content(title, text, link, language, parse_links(appearances))


def parse_event(fields: Mapping[str, Any], date_order: DateOrder | None = None) -> Event | Mark:
    message = _message(fields)
    time = parse_time(message.time, date_order)
    match message:
        case shapes.Share():
            return Share(str(message.user), str(message.claim), time)
        case shapes.Follow():
            return Follow(_follower(message), str(message.followee), time, message.probability)
        case shapes.Unfollow():
            return Unfollow(_follower(message), str(message.followee), time)
        case shapes.Guard():
            return Guard(str(message.user), time)
        case shapes.Unguard():
            return Unguard(str(message.user), time)
        case shapes.Retract():
            return Retract(str(message.claim), time)
        case shapes.Prebunk():
            content = parse_content(
                message.title, message.text, message.link, message.language, message.appearances
            )
            return Prebunk(str(message.claim), content, time)
        case shapes.Mark():
            return Mark(time, message.end)


def _message(fields: Mapping[str, Any]) -> shapes.Input:
    tag = "share" if fields.get("type") in (None, "") else fields["type"]
    kind = TYPES.get(tag.strip().lower()) if isinstance(tag, str) else None
    if kind is None:
        raise InputError(f"unknown type {shown(tag)}; the types are {', '.join(TYPES)}")
    known = {
        name: parse_id(fields[name], name) if name in _ID_FIELDS else fields[name]
        for name in kind.__struct_fields__
        if fields.get(name) is not None
    }
    try:
        message: shapes.Input = msgspec.convert(known, kind)
    except msgspec.ValidationError as error:
        cause = str(error).replace("Object missing required field", "missing or null field")
        raise InputError(f"not a valid {kind.__struct_config__.tag} event: {cause}") from None
    return message


def _follower(message: shapes.Follow | shapes.Unfollow) -> str:
    names = {name for name in (message.follower, message.user) if name is not None}
    if len(names) != 1:
        raise InputError("`follower` and `user` differ" if names else "missing or null field `follower`")
    return str(names.pop())
