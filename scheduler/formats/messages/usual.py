"""The fast path of decoding: a batch of messages at once, straight into columns.

A *usual* message is a well-formed share, follow, unfollow, guard or unguard with our own keys. It gives the
same event here as in `EventDecoder`, which is left every other message and every error.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from itertools import repeat
from operator import sub
from typing import Annotated, Any, Literal, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa

from scheduler.core.arrays import Bools, Longs, Texts, batches, texts
from scheduler.core.errors import InputError
from scheduler.core.events import FOLLOW, GUARD, SHARE, UNFOLLOW, UNGUARD, Activity, join_details
from scheduler.core.units import NEVER, SECOND
from scheduler.formats.limits import END_OF_TIME, MAX_MESSAGE_BYTES, MAX_NESTING
from scheduler.formats.messages import shapes
from scheduler.formats.messages.fields import parse_details
from scheduler.formats.messages.json_text import check_limits
from scheduler.formats.naming import plain_heading
from scheduler.formats.times import EPOCH, FIRST_MILLISECONDS, parse_time

_Id: TypeAlias = shapes.IdText | Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_Time: TypeAlias = Annotated[datetime, msgspec.Meta(tz=True)] | int | float
_KINDS = {"follow": FOLLOW, "unfollow": UNFOLLOW, "guard": GUARD, "unguard": UNGUARD}
#: Text that suggests an edge, and a guard or an unguard. A wrong guess only sends a message the slow way.
_EDGE_KEY, _CHOICE_TYPE = b'"followee"', b'guard"'
_RETRY_PARTS = 32
#: Keys that may change what a share means, however they are spelled: a share's own, or an envelope's.
_SIGNIFICANT_KEYS = frozenset({"type", "claimid", "__deleted", "__op", "before", "after", "specversion"})


class _Share(msgspec.Struct, gc=False):
    user: _Id
    object: _Id = msgspec.field(name="claim")
    time: _Time
    posted: _Time | None = None
    type: Literal["share"] = "share"
    deleted: Literal["false"] = msgspec.field(default="false", name="__deleted")
    operation: Literal["c", "r", "u"] = msgspec.field(default="c", name="__op")


class _BareShare(_Share, forbid_unknown_fields=True):
    """A share with no other keys. Most are, and so skip the check for significant keys."""


class _Edge(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    user: _Id = msgspec.field(name="follower")
    object: _Id = msgspec.field(name="followee")
    time: _Time
    type: Literal["follow", "unfollow"] = "follow"
    probability: shapes.Chance | None = None


class _Choice(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    user: _Id
    time: _Time
    type: Literal["guard", "unguard"]
    time_zone: str | None = None
    language: str | None = None

    @property
    def object(self) -> str:
        return _details(self.time_zone, self.language) if self.type == "guard" else ""

    def __post_init__(self) -> None:
        _details(self.time_zone, self.language)


@lru_cache(maxsize=4096)
def _details(time_zone: str | None, language: str | None) -> str:
    return join_details(*parse_details(time_zone, language))


_SHARE_KEYS = frozenset(_Share.__struct_encode_fields__)
_decode_bare_share, _decode_share, _decode_edge, _decode_choice = (
    msgspec.json.Decoder(shape).decode for shape in (_BareShare, _Share, _Edge, _Choice)
)
_decode_keys = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def _decode_shares(values: Sequence[bytes]) -> list[Any]:
    """Raises `ValueError` unless each is a share whose other keys mean nothing."""
    with suppress(msgspec.ValidationError):
        return list(map(_decode_bare_share, values))
    # msgspec does not look inside the fields that it skips. Each share has one bracket of its own.
    text = b"\n".join(values).decode()
    if text.count("{") + text.count("[") >= len(values) + MAX_NESTING:
        deque(map(check_limits, values), 0)
    shares = list(map(_decode_share, values))
    others = set[str]().union(*map(_decode_keys, values)) - _SHARE_KEYS
    if not _SIGNIFICANT_KEYS.isdisjoint(map(plain_heading, others)):
        raise ValueError("another key may change what it means")
    return shares


class UsualDecoder:
    def __init__(self, sources: Mapping[str, str]) -> None:
        """`sources` maps our fields to the keys that `--field` names."""
        named = {*sources, *map(plain_heading, sources.values())}
        # A `--field` that moves one of a shape's keys, or gives it another meaning, rules out the fast path.
        keys = {
            _Share: _SHARE_KEYS,
            _Edge: [*_Edge.__struct_encode_fields__, "user", "claim", "link"],
            _Choice: _Choice.__struct_encode_fields__,
        }
        self._shapes = {shape for shape in keys if named.isdisjoint(keys[shape])}

    def decode(self, values: Sequence[bytes | None]) -> tuple[Bools, Activity]:
        """Which of the messages are usual, and their events."""
        events, is_usual = self._decode_each(values), np.ones(len(values), np.bool_)
        if not all(events):
            is_usual[:], events = list(map(bool, events)), list(filter(None, events))
        kinds, chances = np.full(len(events), SHARE, np.uint8), np.full(len(events), np.nan)
        posted = np.full(len(events), NEVER)
        if others := [row for row, event in enumerate(events) if event.type != "share"]:
            kinds[others] = [_KINDS[events[row].type] for row in others]
            follows = np.flatnonzero(kinds == FOLLOW).tolist()
            chances[follows] = [events[row].probability for row in follows]
        users, objects = _ids([event.user for event in events]), _ids([event.object for event in events])
        activity = Activity(kinds, users, objects, _times([event.time for event in events]), chances, posted)
        in_range = (activity.times >= 0) & (activity.times < END_OF_TIME)
        if late := [
            row for row, event in enumerate(events) if event.type == "share" and event.posted is not None
        ]:
            posted[late] = _times([events[row].posted for row in late])
            in_range[late] &= (posted[late] >= 0) & (posted[late] < END_OF_TIME)
        if in_range.all():
            return is_usual, activity
        is_usual[is_usual.copy()] = in_range
        return is_usual, activity[np.flatnonzero(in_range)]

    def _decode_each(self, values: Sequence[Any]) -> list[Any]:
        """Each message decoded, or None. A batch that fails is retried in parts, to isolate the cause."""
        if (events := self._decode_all(values)) or len(values) <= 1:
            return events or [None] * len(values)
        size = math.ceil(len(values) / _RETRY_PARTS)
        return [event for some in batches(values, size) for event in self._decode_each(some)]

    def _decode_all(self, values: Sequence[Any]) -> list[Any]:
        """The messages decoded, or an empty list unless all are usual."""
        with suppress(TypeError, ValueError, RecursionError):
            if max(map(len, values)) > MAX_MESSAGE_BYTES:
                return []
            if _EDGE_KEY not in (text := b"".join(values)) and _CHOICE_TYPE not in text:
                return _decode_shares(values) if _Share in self._shapes else []
            guesses = [
                _Edge if _EDGE_KEY in raw else _Choice if _CHOICE_TYPE in raw else _Share for raw in values
            ]
            if not self._shapes.issuperset(guesses):
                return []
            decoded = {}
            for shape in set(guesses):
                some = [raw for raw, guess in zip(values, guesses, strict=True) if guess is shape]
                decode = _decode_edge if shape is _Edge else _decode_choice
                decoded[shape] = iter(_decode_shares(some) if shape is _Share else map(decode, some))
            return [next(decoded[guess]) for guess in guesses]
        return []


def _ids(values: list[str | int]) -> Texts:
    try:
        return pa.array(values, pa.string())
    except pa.ArrowTypeError:
        return texts(map(str, values))


def _times(values: list[Any]) -> Longs:
    """In microseconds, with `NEVER` for a value that is not a valid time."""
    if set(map(type, values)) == {datetime}:
        since = pa.array(list(map(sub, values, repeat(EPOCH))), pa.duration("us"))
        return np.array(since.cast(pa.int64()))
    return np.fromiter(map(_time, values), np.int64, len(values))


def _time(value: datetime | float) -> int:
    if type(value) is int and 0 <= value < 1000 * FIRST_MILLISECONDS:
        return value * (SECOND if value < FIRST_MILLISECONDS else SECOND // 1000)
    try:
        return parse_time(value)
    except InputError:
        return NEVER
