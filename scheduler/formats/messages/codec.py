"""Messages as bytes."""

import codecs
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, repeat
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Longs
from scheduler.core.deliveries import Deliveries, Reason, delivery_ids
from scheduler.core.events import Content, Event, Follow, Prebunk, Share, Unfollow
from scheduler.formats.limits import END_OF_TIME
from scheduler.formats.messages import shapes
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.formats.messages.fields import TYPES, LinkShare, Mark
from scheduler.formats.times import format_time

#: Escaped as JSON this grows sixfold at most, which still fits one Kafka record.
_DEAD_LETTER_BYTES = 64 * 1024
_DELIVERIES_AT_ONCE = 4096
_LABELS: tuple[Any, ...] = tuple(reason.label for reason in Reason)
_encode = msgspec.json.Encoder().encode


def decode_event(raw: bytes | None) -> Event | LinkShare | Mark:
    """The event in one message that stands alone. Raises `InputError` whatever is wrong with the bytes."""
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
    return chain.from_iterable(zip(*columns, strict=True) for columns in encode_columns(deliveries))


def encode_columns(deliveries: Deliveries) -> Iterator[tuple[list[bytes], list[bytes]]]:
    """The same as keys and values, some thousands at a time. Only the ids take Python for each delivery."""
    subjects, names = deliveries.subjects, deliveries.names
    contents = [_content(subject.content) for subject in subjects]
    for start in range(0, len(deliveries), _DELIVERIES_AT_ONCE):
        rows = deliveries.rows[start : start + _DELIVERIES_AT_ONCE]
        exposed, scheduled = (rows["reason"] == reason for reason in (Reason.EXPOSED, Reason.SCHEDULED))
        users, about = names.strings(rows["user"]), rows["subject"].tolist()
        claims, births, _ = zip(*map(subjects.__getitem__, about), strict=True)
        messages = map(
            shapes.Delivery,
            delivery_ids(users, claims, births),
            users,
            claims,
            _time_texts(rows["time"]),
            map(_LABELS.__getitem__, rows["reason"].tolist()),
            _only(exposed, rows["followee"], names.strings),
            _only(scheduled, rows["risk"], lambda risks: risks.astype(np.float64).round(4).tolist()),
            _only(scheduled, rows["expected_exposure"], _time_texts),
            map(contents.__getitem__, about),
            (~rows["silent"]).tolist(),
        )
        yield list(map(str.encode, users)), list(map(_encode, messages))


def _only(wanted: Bools, column: NDArray[Any], spell: Callable[[NDArray[Any]], list[Any]]) -> Iterable[Any]:
    """The column spelled out in the rows that are wanted, and None in the others."""
    count = np.count_nonzero(wanted)
    if count in (0, len(wanted)):
        return spell(column) if count else repeat(None)
    values = np.full(len(wanted), None)
    values[wanted] = np.fromiter(spell(column[wanted]), object, count)
    return list(values)


def _time_texts(times: Longs) -> list[str]:
    """As `format_time` gives them. Deliveries come in bursts, so each distinct time is formatted once."""
    values = np.minimum(times, END_OF_TIME).tolist()
    distinct = list(set(values))
    stamps = np.datetime_as_string(np.array(distinct, "datetime64[us]")).tolist()
    texts = {time: f"{stamp.removesuffix('.000000')}Z" for time, stamp in zip(distinct, stamps, strict=True)}
    return list(map(texts.__getitem__, values))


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
