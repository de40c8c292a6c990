"""Messages to and from bytes. `decode_event` and `encode_deliveries` run once a record in the daemon."""

import codecs
import re
from collections.abc import Iterator
from datetime import datetime
from itertools import accumulate
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries, Reason, delivery_id
from scheduler.core.errors import InputError
from scheduler.core.events import Content, Event, Follow, Prebunk, Share, Unfollow
from scheduler.core.units import SECOND
from scheduler.formats.limits import END_OF_TIME, MAX_MESSAGE_BYTES, MAX_NESTING, shown
from scheduler.formats.messages import shapes
from scheduler.formats.messages.fields import TYPES, Mark, parse_event
from scheduler.formats.times import EPOCH, MICROSECOND, format_time, parse_time

#: Escaped as JSON this grows sixfold at most, which still fits one Kafka record.
_DEAD_LETTER_BYTES = 64 * 1024
_DELIVERIES_AT_ONCE = 4096
_LABELS: tuple[Any, ...] = tuple(reason.label for reason in Reason)
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[\[\]{}]")
_Int64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]


class _UsualShare(msgspec.Struct, gc=False):
    """A share that decodes in one step. Whatever does not fit is left to `parse_event`."""

    user: shapes.IdText | _Int64
    claim: shapes.IdText | _Int64
    time: Annotated[datetime, msgspec.Meta(tz=True)] | int | float
    type: Literal["share"] = "share"


_decode_usual = msgspec.json.Decoder(_UsualShare).decode
_encode = msgspec.json.Encoder().encode


def decode_event(raw: bytes | None) -> Event | Mark:
    """The event in one message. Raises `InputError`, with the cause, whatever is wrong with the bytes."""
    if raw is None:
        raise InputError("the message has a null value")
    return Share(*usual) if (usual := usual_share(raw)) else parse_event(decode_object(raw))


def usual_share(raw: bytes) -> tuple[str, str, int] | None:
    """The fast path: the user, claim and time of a well-formed share, as `parse_event` would give them."""
    if len(raw) > 3 * MAX_NESTING:  # With a share's own fields, a shorter message cannot nest too deep.
        _check_limits(raw)
    try:
        if not raw.isascii():
            raw.decode()  # msgspec does not look inside the fields that it skips.
        share = _decode_usual(raw)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
    when = share.time
    if isinstance(when, datetime):
        time = (when - EPOCH) // MICROSECOND
    else:
        time = when * SECOND if isinstance(when, int) else END_OF_TIME
        if time >= END_OF_TIME:
            time = parse_time(when)
    return (str(share.user), str(share.claim), time) if 0 <= time < END_OF_TIME else None


def decode_object(raw: bytes) -> dict[str, Any]:
    """The JSON object in one message or line."""
    _check_limits(raw)
    if not raw.strip():
        raise InputError("the message is empty")
    try:
        fields = msgspec.json.decode(raw.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise InputError(f"not UTF-8: {error.reason} at byte {error.start}") from None
    except msgspec.DecodeError as error:
        hint = "; JSON has no NaN or Infinity" if re.search(rb":\s*-?(NaN|Infinity)", raw) else ""
        raise InputError(f"not JSON: {str(error).removeprefix('JSON is malformed: ')}{hint}") from None
    if not isinstance(fields, dict):
        raise InputError(f"expected a JSON object, not {shown(fields)}")
    return fields


def _check_limits(raw: bytes) -> None:
    if len(raw) > MAX_MESSAGE_BYTES:
        raise InputError(f"the message is over the size limit of {MAX_MESSAGE_BYTES:,} bytes")
    if raw.count(b"[") + raw.count(b"{") > MAX_NESTING:
        steps = (1 if bracket in b"[{" else -1 for bracket in _BRACKET.findall(_STRING.sub(b"", raw)))
        if any(depth > MAX_NESTING for depth in accumulate(steps)):
            raise InputError(f"the message is over the nesting limit of {MAX_NESTING} levels")


def encode_event(event: Event | Mark) -> bytes:
    time = format_time(event.time)
    if isinstance(event, Share):
        return _encode({"user": event.user, "claim": event.claim, "time": time})
    fields = msgspec.to_builtins(event) | {"time": time}
    if isinstance(event, Follow | Unfollow):
        fields["follower"] = fields.pop("user")
    elif isinstance(event, Prebunk):
        fields |= fields.pop("content")
    return _encode(TYPES[type(event).__name__.lower()](**fields))


def encode_deliveries(deliveries: Deliveries) -> Iterator[tuple[bytes, bytes]]:
    """The Kafka key and value of each delivery."""
    subjects = [(claim, born, _content(content)) for claim, born, content in deliveries.subjects]
    exposed, scheduled, message = int(Reason.EXPOSED), int(Reason.SCHEDULED), shapes.Delivery
    for start in range(0, len(deliveries), _DELIVERIES_AT_ONCE):
        rows = deliveries.rows[start : start + _DELIVERIES_AT_ONCE]
        reasons = rows["reason"]
        expected = _time_texts(rows["expected_exposure"][reasons == scheduled])
        for user, followee, subject, time, reason, risk in zip(
            deliveries.names.texts(rows["user"]).to_pylist(),
            deliveries.names.texts(rows["followee"]).to_pylist(),
            rows["subject"].tolist(),
            _time_texts(rows["time"]),
            reasons.tolist(),
            rows["risk"].astype(np.float64).round(4).tolist(),
            strict=True,
        ):
            claim, born, content = subjects[subject]
            value = message(delivery_id(user, claim, born), user, claim, time, _LABELS[reason])
            value.content = content
            if reason == exposed:
                value.followee = followee
            elif reason == scheduled:
                value.risk, value.expected_exposure = risk, next(expected)
            yield user.encode(), _encode(value)


def _time_texts(times: Longs) -> Iterator[str]:
    """As `format_time` gives them. Deliveries come in bursts, so each distinct time is formatted once."""
    if not len(times):
        return iter(())
    values = np.minimum(times, END_OF_TIME).tolist()
    distinct = list(set(values))
    stamps = np.datetime_as_string(np.array(distinct, "datetime64[us]")).tolist()
    texts = {time: f"{stamp.removesuffix('.000000')}Z" for time, stamp in zip(distinct, stamps, strict=True)}
    return map(texts.__getitem__, values)


def _content(content: Content | None) -> shapes.Content | None:
    return shapes.Content(content.title, content.text, content.link, content.language) if content else None


def encode_dead_letter(raw: bytes | None, cause: str, topic: str, partition: int, offset: int) -> bytes:
    letter = shapes.DeadLetter(cause, topic, partition, offset, len(raw or b""))
    if raw is not None:
        start = raw[:_DEAD_LETTER_BYTES]
        try:
            letter.value = codecs.getincrementaldecoder("utf-8")().decode(start, final=start == raw)
        except UnicodeDecodeError:
            letter.value_base64 = start
    return _encode(letter)
