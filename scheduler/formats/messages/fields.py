"""From the named values of one record to an event. Topics, files and the Python API share these rules."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, get_args

import msgspec

from scheduler.core import events
from scheduler.core.contents import has_words, language_key
from scheduler.core.errors import InputError
from scheduler.core.events import ALL_CLAIMS, Content, Event, words_of
from scheduler.formats.languages import parse_language
from scheduler.formats.limits import MAX_CONTENT_BYTES, MAX_ID_LENGTH, shown
from scheduler.formats.links import is_no_link, split_links
from scheduler.formats.messages import shapes
from scheduler.formats.reading import DateOrder
from scheduler.formats.time_zones import parse_zone
from scheduler.formats.times import parse_time

TYPES = {kind.__struct_config__.tag: kind for kind in get_args(shapes.Input)}
#: Every field that some event has.
FIELDS = ("type", *dict.fromkeys(name for kind in TYPES.values() for name in kind.__struct_fields__))
ID_FIELDS = ("user", "claim", "follower", "followee")
_REQUIRED = {
    kind: [part.name for part in msgspec.structs.fields(kind) if part.required] for kind in TYPES.values()
}


class MissingFieldError(InputError):
    """A record lacks the fields `names`. The caller adds the keys that it does have, and the remedy."""

    def __init__(self, cause: str, *names: str) -> None:
        super().__init__(cause)
        self.names = names


@dataclass(frozen=True, slots=True)
class LinkShare:
    """A post. Which claims its links spread, if any, is looked up when the event is applied."""

    user: str
    #: All the post's links, for `split_links` or `Appearances.claims`. Empty if it has none.
    link: str
    time: int
    posted: int | None = None


@dataclass(frozen=True, slots=True)
class Mark:
    """A watermark: its partition has nothing more at or before `time`. With `end`, the stream is over."""

    time: int
    end: bool = False


def parse_sources(sources: Mapping[str, str]) -> dict[str, str]:
    """Check the values of `--field`. A JSON path may be written `$.urls[0]` as well as `urls.0`."""
    names, parsed = (*FIELDS, "node", "published", "rating_value", "best_rating", "worst_rating"), {}
    for name, source in sources.items():
        if str(name).lower() not in names:
            raise InputError(
                f"{shown(name)} is not one of our fields, which go before the =: {', '.join(names)}"
            )
        path = parse_text(source, "source").strip().removeprefix("$.")
        parsed[name.lower()] = re.sub(r"\[(\d+|\*)\]", r".\1", path)
    return parsed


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
    return value if value.isascii() else parse_text(value, what)


def parse_text(value: object, what: str) -> str:
    """Python's text may have half of a surrogate pair, which could not be written out later."""
    if not isinstance(value, str):
        raise InputError(f"the {what} must be text, not {shown(value)}")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise InputError(f"the {what} {shown(value)} has a lone surrogate, which is not Unicode") from None
    return value


def parse_links(value: object) -> tuple[str, ...]:
    """A list of links, or one cell that has several."""
    value = split_links(value) if isinstance(value, str) else value
    if not isinstance(value, list | tuple | None) or not all(isinstance(link, str) for link in value or ()):
        raise InputError(f"the appearances must be a list of links, not {shown(value)}")
    return tuple(dict.fromkeys(parse_text(link, "link").strip() for link in value or () if link.strip(" |")))


def parse_harm(value: object) -> float | None:
    """A number, or a table's cell with one. None if it is empty."""
    if value is None or value == "":
        return None
    if isinstance(value, str | Real) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            # 1,000 could be either one or a thousand.
            cell = re.sub(r"^(\d+),(\d\d?)$", r"\1.\2", value) if isinstance(value, str) else value
            if 0 < (harm := float(cell)) < math.inf:
                return harm
    raise InputError(f"the harm must be a number above 0, not {shown(value)}")


def _content(given: shapes.Prebunk | Content) -> Content:
    words = {name: getattr(given, name) for name in ("title", "text", "link", "language", "verdict")}
    size = sum(len(parse_text(part, name).encode()) for name, part in words.items() if part is not None)
    words["verdict"] = given.verdict or None
    content = Content(**words, appearances=parse_links(given.appearances), harm=parse_harm(given.harm))
    if not (has_words(content) or content.language or content.appearances or content.harm):
        raise MissingFieldError(
            "the prebunk has no title, text, link, language, appearances or harm", "title"
        )
    if size > MAX_CONTENT_BYTES:
        raise InputError(f"the prebunk's content is {size:,} bytes; the limit is {MAX_CONTENT_BYTES:,}")
    return content


def checked_content(content: Content) -> Content:
    """A caller's own `Content`, held to the rules of an event's."""
    checked = _content(content)
    others = tuple(map(checked_content, content.translations))
    if any(other != words_of(other) for other in others):
        raise InputError(
            "a translation has only words: give appearances, harm and translations once, above it"
        )
    if len({language_key(each.language) for each in (checked, *others)}) <= len(others):
        raise InputError("two of a content's translations have the same language")
    return replace(checked, translations=others)


def parse_details(time_zone: str | None, language: str | None) -> tuple[str | None, str | None]:
    return parse_zone(time_zone) if time_zone else None, parse_language(language) if language else None


def parse_profile(user: str, time: int, time_zone: str | None, language: str | None) -> events.Profile:
    if not time_zone and not language:
        raise MissingFieldError("the profile has no time_zone or language", "time_zone")
    return events.Profile(user, time, *parse_details(time_zone, language))


def parse_event(fields: Mapping[str, Any], date_order: DateOrder | None = None) -> Event | LinkShare | Mark:
    message = _message(fields)
    time = parse_time(message.time, date_order)
    match message:
        case shapes.Share():
            posted = None if message.posted is None else parse_time(message.posted, date_order)
            if message.claim is None:
                return LinkShare(str(message.user), str(message.link), time, posted)
            return events.Share(str(message.user), str(message.claim), time, posted)
        case shapes.Follow():
            return events.Follow(_follower(message), str(message.followee), time, message.probability)
        case shapes.Unfollow():
            return events.Unfollow(_follower(message), str(message.followee), time)
        case shapes.Guard():
            return events.Guard(str(message.user), time, *parse_details(message.time_zone, message.language))
        case shapes.Profile():
            return parse_profile(str(message.user), time, message.time_zone, message.language)
        case shapes.Erase():
            return events.Erase(str(message.user), time)
        case shapes.Pause():
            return events.Pause(str(message.claim or ALL_CLAIMS), time)
        case shapes.Resume():
            return events.Resume(str(message.claim or ALL_CLAIMS), time)
        case shapes.Unguard():
            return events.Unguard(str(message.user), time)
        case shapes.Retract():
            return events.Retract(str(message.claim), time)
        case shapes.Prebunk():
            return events.Prebunk(str(message.claim), _content(message), time)
        case shapes.Mark():
            return Mark(time, message.end)


def kind_of(fields: Mapping[str, Any]) -> Any:
    """The class in `shapes` that these fields are an event of."""
    tag = fields.get("type")
    if tag in (None, ""):
        has = {
            name for name in ("claim", "link", "follower", "followee") if fields.get(name) not in (None, "")
        }
        return shapes.Follow if has == {"follower", "followee"} else shapes.Share
    if not isinstance(tag, str) or tag.strip().lower() not in TYPES:
        raise InputError(
            f"unknown type {shown(tag)}; the types are {', '.join(TYPES)}. "
            "If that is another kind of type, give --field type=NAME, or --field type= to ignore it"
        )
    return TYPES[tag.strip().lower()]


def _message(fields: Mapping[str, Any]) -> shapes.Input:
    kind = kind_of(fields)
    invalid = f"not a valid {kind.__struct_config__.tag} event"
    known = {name: fields[name] for name in kind.__struct_fields__ if fields.get(name) is not None}
    needed = list(_REQUIRED[kind])
    if kind is shapes.Share:
        # Beside a claim, a link is whatever the producer means by it.
        used = "link" if known.get("claim", "") == "" and "link" in known else "claim"
        known.pop("claim" if used == "link" else "link", None)
        needed.append(used)
        if used == "link":
            known["link"] = _in_one_cell(known["link"])
    elif kind in (shapes.Follow, shapes.Unfollow) and "user" not in known:
        needed.append("follower")
    if missing := [name for name in needed if name not in known]:
        raise MissingFieldError(f"{invalid}: missing or null field `{'`, `'.join(missing)}`", *missing)
    for name in needed:
        if isinstance(known[name], dict | list):
            given = f"the {'list' if isinstance(known[name], list) else 'object'} {shown(known[name])}"
            raise MissingFieldError(f"{invalid}: the {name} must be one value, not {given}", name)
    known |= {name: parse_id(known[name], name) for name in ID_FIELDS if name in known}
    if "harm" in known:
        known["harm"] = parse_harm(known["harm"])
    try:
        message: shapes.Input = msgspec.convert(known, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{invalid}: {error}") from None
    return message


def _in_one_cell(links: object) -> object:
    """A post's links with a space between them. What is neither text nor a list of it is left as it is."""
    if isinstance(links, list) and all(isinstance(link, str | None) for link in links):
        return " ".join(link.strip().replace(" ", "%20") for link in links if link and link.strip())
    return "" if isinstance(links, str) and is_no_link(links) else links


def _follower(message: shapes.Follow | shapes.Unfollow) -> str:
    names = {name for name in (message.follower, message.user) if name is not None}
    if len(names) != 1:
        raise InputError("`follower` and `user` differ")
    return str(names.pop())
