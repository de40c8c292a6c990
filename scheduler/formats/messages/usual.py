"""The short cut for well-formed shares, follows and unfollows with our own keys: many at once, into columns.

What it takes, it reads as `EventDecoder` would. It leaves every other message, and every error, to that.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import compress, repeat
from operator import attrgetter, sub
from typing import Annotated, Any, Literal, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa

from scheduler.core.arrays import Bools, Longs, Texts, texts
from scheduler.core.errors import InputError
from scheduler.core.events import FOLLOW, SHARE, UNFOLLOW, Activity
from scheduler.core.units import NEVER, SECOND
from scheduler.formats.limits import END_OF_TIME, MAX_NESTING
from scheduler.formats.messages import shapes
from scheduler.formats.messages.json_text import check_limits
from scheduler.formats.naming import plain_heading
from scheduler.formats.times import EPOCH, parse_time

_Id: TypeAlias = shapes.IdText | Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_Time: TypeAlias = Annotated[datetime, msgspec.Meta(tz=True)] | int | float
_KINDS = {"share": SHARE, "follow": FOLLOW, "unfollow": UNFOLLOW}
#: With a share's own fields, a shorter message cannot nest too deep.
_SHALLOW = 3 * MAX_NESTING
#: In any spelling, these keys may change what a share means: they are its own, or an envelope's.
_TELLING = frozenset({"type", "claimid", "__deleted", "__op", "before", "after", "specversion"})


class _Share(msgspec.Struct, gc=False):
    user: _Id
    object: _Id = msgspec.field(name="claim")
    time: _Time
    type: Literal["share"] = "share"
    deleted: Literal["false"] = msgspec.field(default="false", name="__deleted")
    operation: Literal["c", "r", "u"] = msgspec.field(default="c", name="__op")


class _BareShare(_Share, forbid_unknown_fields=True):
    """Most shares have no other keys, and then those need not be looked at."""


class _Edge(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    user: _Id = msgspec.field(name="follower")
    object: _Id = msgspec.field(name="followee")
    time: _Time
    type: Literal["follow", "unfollow"] = "follow"
    probability: shapes.Chance | None = None


_SHARE_KEYS = frozenset(_Share.__struct_encode_fields__)
_bare_share, _any_share, _edge = (msgspec.json.Decoder(shape).decode for shape in (_BareShare, _Share, _Edge))
_keys = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def _shares(values: Sequence[bytes]) -> list[Any]:
    """Raises `ValueError` unless each is a share whose other keys mean nothing."""
    try:
        return list(map(_bare_share, values))
    except msgspec.ValidationError:
        shares = list(map(_any_share, values))
    others = set[str]().union(*map(_keys, values)) - _SHARE_KEYS
    if not _TELLING.isdisjoint(map(plain_heading, others)):
        raise ValueError("another key may change what it means")
    return shares


def _refuse(_: object) -> Any:
    raise ValueError("a --field has moved one of its keys, or given it another meaning")


class UsualDecoder:
    def __init__(self, sources: Mapping[str, str]) -> None:
        """`sources` is what `--field` says."""
        named = {*sources, *map(plain_heading, sources.values())}

        def unless_named(decode: Callable[[Any], Any], keys: Iterable[str]) -> Callable[[Any], Any]:
            return decode if named.isdisjoint(keys) else _refuse

        self._shares = unless_named(_shares, _SHARE_KEYS)
        self._edge = unless_named(_edge, [*_Edge.__struct_encode_fields__, "user", "claim", "link"])

    def decode(self, values: Sequence[bytes | None]) -> tuple[Bools, Activity]:
        """Which of the messages are usual, and their events."""
        found = self._all_shares(values) or list(map(self._one, values))
        is_usual = np.fromiter(found, np.bool_, len(found))
        events: list[Any] = list(filter(None, found))
        kinds, chances = np.full(len(events), SHARE, np.uint8), np.full(len(events), np.nan)
        if _Edge in set(map(type, events)):
            kinds[:] = list(map(_KINDS.__getitem__, map(attrgetter("type"), events)))
            chances[kinds == FOLLOW] = [event.probability for event in compress(events, kinds == FOLLOW)]
        users, objects, times = (list(map(attrgetter(name), events)) for name in ("user", "object", "time"))
        activity = Activity(kinds, _ids(users), _ids(objects), _times(times), chances)
        if (in_range := (activity.times >= 0) & (activity.times < END_OF_TIME)).all():
            return is_usual, activity
        is_usual[is_usual.copy()] = in_range
        return is_usual, activity[np.flatnonzero(in_range)]

    def _all_shares(self, values: Sequence[Any]) -> list[_Share | _Edge | None] | None:
        """As `_one` for each, with no Python for each, if all are plain shares."""
        with suppress(TypeError, ValueError, RecursionError):
            joined = b"".join(values)
            check_limits(max(values, key=len))
            # Each share has one bracket of its own.
            if joined.isascii() and joined.count(b"{") + joined.count(b"[") < len(values) + MAX_NESTING:
                return list(self._shares(values))
        return None

    def _one(self, raw: bytes | None) -> _Share | _Edge | None:
        if not raw:
            return None
        try:
            if len(raw) > _SHALLOW:
                check_limits(raw)
            if not raw.isascii():
                raw.decode()  # msgspec does not look inside the fields that it skips.
            found: _Share | _Edge = self._edge(raw) if b'"followee"' in raw else self._shares([raw])[0]
        except ValueError:
            return None
        return found


def _ids(values: list[str | int]) -> Texts:
    try:
        return pa.array(values, pa.string())
    except pa.ArrowTypeError:
        return texts(map(str, values))


def _times(values: list[Any]) -> Longs:
    """`NEVER` for one that is no time."""
    if set(map(type, values)) == {datetime}:
        since = pa.array(list(map(sub, values, repeat(EPOCH))), pa.duration("us"))
        return np.array(since.cast(pa.int64()))
    return np.fromiter(map(_time, values), np.int64, len(values))


def _time(value: datetime | float) -> int:
    if type(value) is int and 0 <= value * SECOND < END_OF_TIME:
        return value * SECOND
    try:
        return parse_time(value)
    except InputError:
        return NEVER
