"""Messages as bytes. `encode_deliveries` runs once a record in the daemon."""

import codecs
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries, Reason, delivery_id
from scheduler.core.events import Content, Event, Follow, Prebunk, Share, Unfollow
from scheduler.formats.limits import END_OF_TIME
from scheduler.formats.messages import shapes
from scheduler.formats.messages.decoding import EventDecoder, usual_share
from scheduler.formats.messages.fields import TYPES, LinkShare, Mark
from scheduler.formats.times import format_time

#: Escaped as JSON this grows sixfold at most, which still fits one Kafka record.
_DEAD_LETTER_BYTES = 64 * 1024
_DELIVERIES_AT_ONCE = 4096
_LABELS: tuple[Any, ...] = tuple(reason.label for reason in Reason)
_encode = msgspec.json.Encoder().encode


def decode_event(raw: bytes | None) -> Event | LinkShare | Mark:
    """The event in one message that stands alone. Raises `InputError` whatever is wrong with the bytes."""
    if raw and (usual := usual_share(raw)):
        return Share(*usual)
    decoder = EventDecoder()
    return decoder.event(decoder.record(raw))


def encode_event(event: Event | LinkShare | Mark) -> bytes:
    time = format_time(event.time)
    if isinstance(event, Share):
        return _encode({"user": event.user, "claim": event.claim, "time": time})
    if isinstance(event, LinkShare):
        return _encode({"user": event.user, "link": event.link, "time": time})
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
        for user, followee, subject, time, reason, risk, silent in zip(
            deliveries.names.texts(rows["user"]).to_pylist(),
            deliveries.names.texts(rows["followee"]).to_pylist(),
            rows["subject"].tolist(),
            _time_texts(rows["time"]),
            reasons.tolist(),
            rows["risk"].astype(np.float64).round(4).tolist(),
            rows["silent"].tolist(),
            strict=True,
        ):
            claim, born, content = subjects[subject]
            value = message(delivery_id(user, claim, born), user, claim, time, _LABELS[reason])
            value.content = content
            if silent:
                value.interrupt = False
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
    parts = (content.title, content.text, content.link, content.language) if content else ()
    return shapes.Content(*parts) if any(parts) else None


def encode_dead_letter(raw: bytes | None, cause: str, topic: str, partition: int, offset: int) -> bytes:
    letter = shapes.DeadLetter(cause, topic, partition, offset, len(raw or b""))
    if raw is not None:
        start = raw[:_DEAD_LETTER_BYTES]
        try:
            letter.value = codecs.getincrementaldecoder("utf-8")().decode(start, final=start == raw)
        except UnicodeDecodeError:
            letter.value_base64 = start
    return _encode(letter)
