"""Deliveries as JSON, spelled a column at a time. The text is what msgspec gives for `shapes.Delivery`."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Floats, Longs, Texts, buffers, concatenated, texts
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.events import Content
from scheduler.formats.limits import END_OF_TIME
from scheduler.formats.messages import shapes

#: So many are spelled at once, but fewer if their contents would then be longer than this in all.
_AT_ONCE, _CONTENT_AT_ONCE = 1 << 14, 1 << 26
_REASONS = texts(f'Z","reason":"{reason.label}"' for reason in Reason)
_ENDS = texts(["}", ',"interrupt":false}'])
_encode = msgspec.json.Encoder().encode


def encode_columns(deliveries: Deliveries) -> Iterator[tuple[list[bytes], list[bytes]]]:
    """The Kafka keys and values, some thousands at a time."""
    subjects = deliveries.subjects
    claims = _escaped(texts(subject.claim for subject in subjects))
    spelled = [_content(subject.content) for subject in subjects]
    contents = texts(spelled)
    size = min(_AT_ONCE, 1 + _CONTENT_AT_ONCE // max([1, *map(len, spelled)]))
    for start in range(0, len(deliveries), size):
        yield _encode_part(deliveries[start : start + size], claims, contents)


def _encode_part(part: Deliveries, claims: Texts, contents: Texts) -> tuple[list[bytes], list[bytes]]:
    rows, users = part.rows, part.names.texts(part.rows["user"])
    about, reasons = pa.array(rows["subject"]), rows["reason"]

    def exposure(some: NDArray[Any]) -> Texts:
        return concatenated(',"followee":"', _escaped(part.names.texts(some["followee"])), '"')

    values = concatenated(
        *('{"id":"', part.ids(users), '","user":"', _escaped(users), '","claim":"', claims.take(about)),
        *('","time":"', _times(rows["time"]), _REASONS.take(reasons)),
        _only(reasons == Reason.EXPOSED, rows, exposure),
        _only(reasons == Reason.SCHEDULED, rows, _estimate),
        contents.take(about),
        _ENDS.take(rows["silent"].view(np.int8)),
    )
    return _as_bytes(users), _as_bytes(values)


def _estimate(rows: NDArray[Any]) -> Texts:
    expected = _times(rows["expected_exposure"])
    return concatenated(',"risk":', _risks(rows["risk"]), ',"expected_exposure":"', expected, 'Z"')


def _only(wanted: Bools, rows: NDArray[Any], spell: Callable[[NDArray[Any]], Texts]) -> Texts | str:
    """The rows that are wanted spelled out, and the others empty."""
    if not wanted.any():
        return ""
    if wanted.all():
        return spell(rows)
    return pa.concat_arrays([texts([""]), spell(rows[wanted])]).take(np.cumsum(wanted) * wanted)


def _times(times: Longs) -> Texts:
    """As `format_time` gives them, without the Z. Deliveries come in bursts, so each is formatted once."""
    encoded = pa.array(np.minimum(times, END_OF_TIME), pa.timestamp("us")).dictionary_encode()
    stamps = pc.replace_substring(encoded.dictionary.cast(pa.string()), ".000000", "")
    return pc.replace_substring(stamps, " ", "T").take(encoded.indices)


def _risks(risks: Floats) -> Texts:
    encoded = pa.array(risks.astype(np.float64).round(4)).dictionary_encode()
    return _json(encoded.dictionary.to_numpy().tolist()).take(encoded.indices)


def _escaped(ids: Texts) -> Texts:
    """As they stand between quotes. Few have anything to escape."""
    data = buffers(ids)[1]
    if not ((data < ord(" ")) | (data == ord('"')) | (data == ord("\\"))).any():
        return ids
    return pc.utf8_slice_codeunits(_json(ids.to_pylist()), 1, -1)


def _json(values: Iterable[object]) -> Texts:
    return pa.array(list(map(_encode, values)), pa.string())


def _content(content: Content | None) -> str:
    parts = (content.title, content.text, content.link, content.language) if content else ()
    return f',"content":{_encode(shapes.Content(*parts)).decode()}' if any(parts) else ""


def _as_bytes(column: Texts) -> list[bytes]:
    values: list[bytes] = column.view(pa.binary()).to_numpy(zero_copy_only=False).tolist()
    return values
