"""Messages as bytes."""

import codecs
from collections.abc import Iterator
from itertools import chain

import msgspec

from scheduler.core.deliveries import Deliveries
from scheduler.core.events import ALL_CLAIMS, Event, Follow, Pause, Prebunk, Resume, Retract, Share, Unfollow
from scheduler.formats.messages import shapes
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.formats.messages.deliveries import encode_columns
from scheduler.formats.messages.fields import TYPES, LinkShare, Mark
from scheduler.formats.times import format_time

#: Bytes of a message that a dead letter quotes. JSON escapes grow them sixfold at most, which fits a record.
_DEAD_LETTER_BYTES = 64 * 1024
_encode = msgspec.json.Encoder().encode


def decode_event(raw: bytes | None) -> Event | LinkShare | Mark:
    """The event in one message that stands alone. Raises `InputError` whatever is wrong with the bytes."""
    decoder = EventDecoder()
    return decoder.event(decoder.record(raw))


def encode_event(event: Event | LinkShare | Mark) -> bytes:
    time = format_time(event.time)
    if isinstance(event, Share | LinkShare):
        shared = {"claim": event.claim} if isinstance(event, Share) else {"link": event.link}
        posted = {} if event.posted is None else {"posted": format_time(event.posted)}
        return _encode({"user": event.user, **shared, "time": time, **posted})
    fields = msgspec.to_builtins(event) | {"time": time}
    fields.pop("own_date", None)
    if isinstance(event, Follow | Unfollow):
        fields["follower"] = fields.pop("user")
    elif isinstance(event, Prebunk):
        fields |= fields.pop("content")
        if fields.pop("translations"):
            raise ValueError("a prebunk event has one language: write one for each of `present_contents`")
    elif isinstance(event, Pause | Resume) and event.claim == ALL_CLAIMS:
        del fields["claim"]
    return _encode(TYPES[type(event).__name__.lower()](**fields))


def encode_record(event: Event | LinkShare) -> tuple[bytes, bytes]:
    """An event's Kafka key and value. The key, its user or else its claim, keeps their events in order."""
    key = event.claim if isinstance(event, Retract | Prebunk | Pause | Resume) else event.user
    return (key or "*").encode(), encode_event(event)  # A client may treat an empty key as none.


def encode_deliveries(deliveries: Deliveries) -> Iterator[tuple[bytes, bytes]]:
    """The Kafka key and value of each delivery."""
    return chain.from_iterable(zip(*columns, strict=True) for columns in encode_columns(deliveries))


def encode_dead_letter(
    raw: bytes | None, cause: str, topic: str, partition: int, offset: int, size: int = 0
) -> bytes:
    """`size` is that of the whole message, if `raw` is only its start."""
    letter = shapes.DeadLetter(cause, topic, partition, offset, size or len(raw or b""))
    if raw is not None:
        start = raw[:_DEAD_LETTER_BYTES]
        try:
            letter.value = codecs.getincrementaldecoder("utf-8")().decode(start, final=start == raw)
        except UnicodeDecodeError:
            letter.value_base64 = start
    return _encode(letter)
