"""Deliveries as JSON, encoded a column at a time. The text is what msgspec gives for `shapes.Delivery`."""

from collections.abc import Iterator
from functools import cache

import msgspec
import numpy as np
import pyarrow as pa

from scheduler.core.arrays import Bools, Doubles, Floats, Longs, Texts, as_bytes, batches, texts
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.events import Content
from scheduler.core.splicing import NOTHING, Piece, spliced
from scheduler.formats.limits import END_OF_TIME
from scheduler.formats.messages import shapes
from scheduler.formats.messages.json_text import escaped, time_texts

#: Deliveries encoded in one batch. A batch has fewer if their contents would pass the second limit.
_BATCH_ROWS, _BATCH_CONTENT_BYTES = 1 << 14, 1 << 26
#: By reason, the JSON text before and after the value that only it has: the followee or the risk.
_FIELDS = {
    Reason.EXPOSED: (',"followee":"', '"'),
    Reason.EARLY: ("", ""),
    Reason.SCHEDULED: (',"risk":', ',"expected_exposure":"'),
}
#: The last entries are for an exposure that names no followee.
_OPENINGS = texts(
    [*(f'Z","reason":"{reason.label}"{_FIELDS[reason][0]}' for reason in Reason), 'Z","reason":"exposed"']
)
_CLOSINGS = texts([*(_FIELDS[reason][1] for reason in Reason), ""])
_ZONE = texts(['Z"'])
_RISK_STEPS = 10_000
_INTERRUPTS = texts(["", ',"interrupt":false'])
_encode = msgspec.json.Encoder().encode


def encode_columns(
    deliveries: Deliveries, *, shadow: bool = False
) -> Iterator[tuple[list[bytes], list[bytes]]]:
    """The Kafka keys and values, some thousands at a time."""
    subjects = deliveries.subjects
    claims = escaped(texts([subject.claim for subject in subjects]))
    encoded = [_content(subject.content) if subject.content else "" for subject in subjects]
    contents = texts(encoded)
    size = min(_BATCH_ROWS, 1 + _BATCH_CONTENT_BYTES // max([1, *map(len, encoded)]))
    end = ',"shadow":true}' if shadow else "}"
    for part in batches(deliveries, size):
        yield _encode_part(part, claims, contents, end)


def _encode_part(
    part: Deliveries, claims: Texts, contents: Texts, end: str
) -> tuple[list[bytes], list[bytes]]:
    rows, users = part.rows, part.names.texts(part.rows["user"])
    subjects, exposed, scheduled = rows["subject"], part.names_followee, rows["reason"] == Reason.SCHEDULED
    reasons = np.where((rows["reason"] == Reason.EXPOSED) & ~exposed, np.int8(len(Reason)), rows["reason"])
    stamps, places = _times(np.append(rows["time"], rows["expected_exposure"][scheduled]))
    values = spliced(
        len(rows),
        *('{"id":"', part.ids(users), '","user":"', escaped(users), '","claim":"', (claims, subjects)),
        *('","time":"', (stamps, places[: len(rows)]), (_OPENINGS, reasons)),
        *_optional_piece(
            exposed, escaped(part.names.texts(rows["followee"][exposed])), np.arange(exposed.sum())
        ),
        *_optional_piece(scheduled, *_risks(rows["risk"][scheduled])),
        (_CLOSINGS, reasons),
        *_optional_piece(scheduled, stamps, places[len(rows) :]),
        *_optional_piece(scheduled, _ZONE, 0),
        (contents, subjects),
        *_priorities(rows["priority"]),
        (_INTERRUPTS, rows["silent"].view(np.int8)),
        end,
    )
    return as_bytes(users), as_bytes(values)


def _optional_piece(wanted: Bools, column: Texts, places: Longs | int) -> Iterator[Piece]:
    """A piece that only the wanted rows have, if there are any."""
    if wanted.any():
        picks = np.full(len(wanted), NOTHING)
        picks[wanted] = places
        yield column, picks


def _priorities(priorities: Doubles) -> Iterator[Piece]:
    if (has_one := priorities > 0).any():
        encoded = pa.array(priorities[has_one]).dictionary_encode()
        numbers = _encode(encoded.dictionary.to_numpy().tolist())[1:-1].decode().split(",")
        pieces = texts(f',"priority":{number}' for number in numbers)
        yield from _optional_piece(has_one, pieces, encoded.indices.to_numpy())


def _times(times: Longs) -> tuple[Texts, Longs]:
    """The distinct times as text, and each row's index among them: a burst of deliveries shares one time."""
    encoded = pa.array(np.minimum(times, END_OF_TIME)).dictionary_encode()
    return time_texts(encoded.dictionary.to_numpy()), encoded.indices.to_numpy()


def _risks(risks: Floats) -> tuple[Texts, Longs]:
    return _every_risk(), np.rint(risks.astype(np.float64).clip(0, 1) * _RISK_STEPS).astype(np.int64)


@cache
def _every_risk() -> Texts:
    return texts(_encode(step / _RISK_STEPS).decode() for step in range(_RISK_STEPS + 1))


def _content(content: Content) -> str:
    parts = content.title, content.text, content.link, content.language, content.verdict
    return f',"content":{_encode(shapes.Content(*parts)).decode()}' if any(parts) else ""
