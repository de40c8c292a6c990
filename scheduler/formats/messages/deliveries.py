"""Deliveries as JSON."""

from collections.abc import Iterator
from functools import cache

import msgspec

from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.events import Content
from scheduler.formats.messages import shapes
from scheduler.formats.times import format_time

#: Deliveries encoded in one batch. A batch has fewer if their contents would pass the second limit.
_BATCH_ROWS, _BATCH_CONTENT_BYTES = 1 << 14, 1 << 26
_LABELS = [reason.label for reason in Reason]
_encode = msgspec.json.Encoder().encode


def encode_columns(deliveries: Deliveries) -> Iterator[tuple[list[bytes], list[bytes]]]:
    """The Kafka keys and values, some thousands at a time."""
    contents = [_content(subject.content) for subject in deliveries.subjects]
    size = min(_BATCH_ROWS, 1 + _BATCH_CONTENT_BYTES // max(map(len, map(_encode, contents)), default=1))
    for start in range(0, len(deliveries), size):
        part = deliveries[start : start + size]
        ids, users, claims, times, reasons, followees, risks, expected, _, interrupts = part.columns()
        # The deliveries of one share or tick have one time.
        time_text = cache(lambda time: None if time is None else format_time(time))
        messages = map(
            shapes.Delivery,
            *(ids, users, claims, map(time_text, times), map(_LABELS.__getitem__, reasons), followees, risks),
            *(map(time_text, expected), map(contents.__getitem__, part.rows["subject"].tolist()), interrupts),
        )
        yield list(map(str.encode, users)), list(map(_encode, messages))


def _content(content: Content | None) -> shapes.Content | None:
    words = (content.title, content.text, content.link, content.language) if content else ()
    return shapes.Content(*words) if any(words) else None
