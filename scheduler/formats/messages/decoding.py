"""From a message to an event, the same for a topic, a pipe and a line of a file.

    bytes -> value (JSON, or the registry's) -> record (envelopes off) -> our fields -> event

Most messages take the fast path in `usual.py`, which gives the same events.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from scheduler.core.errors import InputError
from scheduler.core.events import Event, Prebunk, Share
from scheduler.formats.languages import parse_language
from scheduler.formats.limits import shown
from scheduler.formats.links import home_page_warning
from scheduler.formats.messages import shapes
from scheduler.formats.messages.envelopes import unwrapped
from scheduler.formats.messages.fields import FIELDS, LinkShare, Mark, MissingFieldError, kind_of, parse_event
from scheduler.formats.messages.json_text import decode_json
from scheduler.formats.messages.registry import Registry, decode_framed, is_framed
from scheduler.formats.messages.usual import UsualDecoder
from scheduler.formats.naming import (
    LANGUAGE_HEADINGS,
    RIVAL_CLAIM,
    ZONE_HEADINGS,
    Headings,
    paths,
    plain_heading,
    remedy,
)
from scheduler.formats.reading import DEFAULT_READING, DateOrder, Reading, once_per_topic
from scheduler.formats.time_zones import parse_zone
from scheduler.formats.times import parse_time

#: The types of event that stop deliveries. None of them may be taken for a post without a link, and skipped.
_STOP_TYPES = ("unguard", "erase", "retract", "pause")
#: What Debezium adds to a row when it is flattened out of its envelope.
_FLATTENED = ("__deleted", "__op", "__source_ts_ms", "__ts_ms")
#: Marks an event that the daemon wrote to its own input. It has our own keys, whatever `--field` says.
OWN_EVENT = {"written_by": "prebunk-scheduler"}
EVENT_HEADINGS = Headings(
    dict.fromkeys((*FIELDS, *_FLATTENED), "")
    | {
        "user": "user_id uid account_id author_id",
        "claim": "claim_id",
        "time": "timestamp created_at shared_at event_time datetime ts time_utc date",
        "follower": "follower_id follower_user_id",
        "followee": "followee_id followee_user_id followed followed_id",
        "time_zone": ZONE_HEADINGS,
        "language": LANGUAGE_HEADINGS,
    },
    required=["user", "claim", "time"],
    order=["user", "claim", "time"],
    alternatives=[
        ["user", "link", "time"],
        ["follower", "followee", "time"],
        ["user", "followee", "type", "time"],
    ],
)


class NoEventError(InputError):
    """A valid message with no event in it, such as a deleted row. It is skipped, without a dead letter."""


@dataclass(frozen=True, slots=True)
class Record:
    """One event's fields under our names, and what its envelopes said."""

    fields: dict[str, Any]
    #: The record under the producer's own keys, for error messages to list.
    found: dict[str, Any]
    time: Any = None
    deleted: bool = False
    cloud_type: Any = None


class EventDecoder:
    """Decodes the messages of one stream or file, and warns once of each assumption that it makes."""

    def __init__(self, reading: Reading = DEFAULT_READING, registry: Registry | None = None) -> None:
        self._reading, self._registry = reading, registry
        self._headings = EVENT_HEADINGS.given(reading.fields)
        #: The fast path, to be tried first: which messages of a batch it takes, and their events.
        self.usual = UsualDecoder(reading.fields).decode
        self._has_seen_deletion = self._has_seen_share = False
        #: True once the input is known to be of posts, so that a share without a link is not a fault.
        self.has_posts = bool(reading.fields.get("link"))
        self._warn = once_per_topic(reading.warn)

    def record(self, raw: bytes | None, key: bytes | None = None) -> Record:
        """Raises `InputError` whatever is wrong with the bytes, and may raise `RegistryDownError`."""
        value = None
        if raw is not None:
            value = decode_framed(raw, self._registry) if is_framed(raw) else decode_json(raw)
        contents = unwrapped(value)
        if contents.record is not None:
            is_own = OWN_EVENT.items() <= contents.record.items()
            fields = (EVENT_HEADINGS if is_own else self._headings).pick(contents.record)
            record = Record(fields, contents.record, contents.time, contents.deleted, contents.cloud_type)
            self._has_seen_deletion |= _is_deletion(record)
            return record
        # Connect follows each deletion with a tombstone, whose key is a record too.
        if value is not None or self._has_seen_deletion or (key or b"").startswith((b"{", b"\0", b"Struct{")):
            self._has_seen_deletion = True
            raise NoEventError("a tombstone")
        raise InputError("the message has a null value")

    def event(
        self, record: Record, date_order: DateOrder | None = None, written: object = None
    ) -> Event | LinkShare | Mark:
        """`written` is the Kafka record's timestamp, used if the event and its envelopes have no time."""
        fields = dict(record.fields)
        is_share = "user" in fields and not fields.keys().isdisjoint(("claim", "claim_id", "link"))
        is_other = is_share or "followee" in fields or _is_deletion(record)
        if (name := str(record.cloud_type).rpartition(".")[2].lower()) in _STOP_TYPES and not is_other:
            fields.setdefault("type", name)
        envelope_time = record.time or fields.get("__source_ts_ms") or fields.get("__ts_ms")
        if _is_deletion(record):
            fields = self._as_unfollow(fields, envelope_time or written)
        elif fields.get("time") in (None, "") and kind_of(fields) is not shapes.Mark:
            fields["time"] = envelope_time or written
            if written and not envelope_time:
                found = remedy(["time"], paths(record.found))
                self._warn("time", f"events without a time take their message's; {found}, if one is the time")
        try:
            self._resolve_claim(fields)
            self._drop_if_foreign(fields, record, date_order or self._reading.date_order)
            self._allow_no_link(fields, record)
            if kind_of(fields) is shapes.Resume and fields.get("link") and not fields.get("claim"):
                raise InputError("a resume takes a claim, or none for all claims, and not a link")
            event = parse_event(fields, date_order or self._reading.date_order)
        except MissingFieldError as error:
            name = error.names[0]
            cause = f"the {name} is empty" if record.fields.get(name, name) in (None, "") else error
            advice = _about_pages(record) or remedy(error.names, paths(record.found))
            raise InputError(f"{cause}; {advice}") from None
        if isinstance(event, Share | LinkShare):
            self.check_sources(record.found)
        elif isinstance(event, Prebunk) and (
            text := home_page_warning(event.claim, event.content.appearances)
        ):
            self._warn("home page", text)
        return event

    def check_sources(self, share: dict[str, Any]) -> None:
        """A mistyped `--field` would leave another key to be read in silence. The first share shows that."""
        if self._has_seen_share:
            return
        self._has_seen_share, keys, chosen = True, list(share), self._headings.at_paths(share)
        for name, place in self._headings.find(keys).items():
            if name in self._headings.sources and name not in chosen:
                self._reading.warn(
                    f"--field {name}: the first share has no {shown(self._headings.sources[name])}, "
                    f"so {shown(keys[place])} is read as the {name}"
                )

    def _as_unfollow(self, fields: dict[str, Any], time: object) -> dict[str, Any]:
        """A deleted follow is an unfollow. No other deletion undoes anything: a share has been seen."""
        tag = str(fields.get("type") or "").strip().lower()
        has_no_claims = not fields.keys() & {"claim", "link"}
        # Where the database keeps only a deleted row's key, its other columns are null.
        is_follow = tag == "follow" if tag else "followee" in fields and has_no_claims
        if tag == "guard":
            self._warn("deleted guard", "a deleted guard row opts nobody out: write an unguard event")
        if not is_follow and (tag or kind_of(fields) is not shapes.Follow):
            raise NoEventError("a deleted row")
        if fields.get("followee") in (None, ""):
            raise InputError(
                "a follow was deleted, and the change does not say whose; "
                "in PostgreSQL, give the table REPLICA IDENTITY FULL"
            )
        if not time:
            self._warn(
                "deletion", "a deletion has no time but its row's; let Debezium add source.ts_ms to it"
            )
        return fields | {"type": "unfollow", "time": time or fields.get("time")}

    def _drop_if_foreign(self, fields: dict[str, Any], record: Record, order: DateOrder | None) -> None:
        """A producer may mean something else by `posted`, `language` or `zone`: the event stands."""
        kind, parsers = kind_of(fields), dict[str, Callable[[Any], object]]()
        if kind is shapes.Share:
            parsers["posted"] = partial(parse_time, date_order=order)
        elif kind is shapes.Guard:
            parsers["language"] = parse_language
            if "time_zone" not in self._headings.sources and "timezone" not in map(
                plain_heading, record.found
            ):
                parsers["time_zone"] = parse_zone
        for name, parse in parsers.items():
            try:
                if (value := fields.get(name)) is not None:
                    parse(value)
            except InputError as error:
                del fields[name]
                if value != "":
                    self._warn(name, f"a {kind.__name__.lower()}'s {name} is ignored: {error}")

    def _allow_no_link(self, fields: dict[str, Any], record: Record) -> None:
        """A post need have no link. But a share whose claim is under an unknown key must remain an error."""
        if fields.get("claim") not in (None, "") or kind_of(fields) is not shapes.Share:
            return
        self.has_posts |= "link" in fields
        is_post = "link" in fields or ("claim" not in fields and (self.has_posts or "text" in fields))
        is_stop = any(
            str(value).lower() in _STOP_TYPES for key, value in record.found.items() if key != "text"
        )
        if is_post and fields.get("link") is None and not is_stop:
            fields["link"] = ""
            if not self.has_posts:
                found = remedy(["claim"], paths(record.found))
                self._warn("link", f"posts with no claim or link are skipped; {found}, or --field link=NAME")

    def _resolve_claim(self, fields: dict[str, Any]) -> None:
        claim, rival = fields.get("claim"), fields.get(RIVAL_CLAIM)
        if claim in (None, "") and rival is not None:
            fields["claim"] = rival
        elif rival not in (None, "") and str(rival) != str(claim):
            # `claim` is the documented key, so it stands unless it holds words.
            if " " in str(claim):
                raise InputError(two_claims(claim, rival))
            self._warn("claim", f"{two_claims(claim, rival)}. Until then, claim is used")


def two_claims(claim: object, rival: object) -> str:
    return (
        f"both claim ({shown(claim)}) and claim_id ({shown(rival)}) could be the claim; "
        "choose with --field claim=claim_id or --field claim=claim"
    )


def _about_pages(record: Record) -> str | None:
    """Advice for an API's reply, which has no user of its own and a list of posts."""
    for key, items in () if "user" in record.fields else record.found.items():
        first = items[0] if isinstance(items, list) and items else None
        if isinstance(first, dict) and not {"user", "time"}.isdisjoint(EVENT_HEADINGS.pick(first)):
            return f"{shown(key)} is a list of records; flatten it to one a line, as jq -c '.data[]' does"
    return None


def _is_deletion(record: Record) -> bool:
    fields = record.fields
    is_flagged = str(fields.get("__deleted")).lower() in ("true", "t", "1")
    return record.deleted or fields.get("__op") == "d" or is_flagged
