"""JSON text: one message decoded within the limits on its size and depth, and columns encoded at once."""

import re
from itertools import accumulate

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Longs, Texts, buffers, texts
from scheduler.core.errors import InputError
from scheduler.formats.limits import MAX_MESSAGE_BYTES, MAX_NESTING

_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[\[\]{}]")


def decode_json(raw: bytes) -> object:
    check_limits(raw)
    if not raw.strip():
        raise InputError("the message is empty")
    try:
        return msgspec.json.decode(raw.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise InputError(f"not UTF-8: {error.reason} at byte {error.start}") from None
    except msgspec.DecodeError as error:
        hint = "; JSON has no NaN or Infinity" if re.search(rb":\s*-?(NaN|Infinity)", raw) else ""
        raise InputError(f"not JSON: {str(error).removeprefix('JSON is malformed: ')}{hint}") from None


def check_limits(raw: bytes) -> None:
    if len(raw) > MAX_MESSAGE_BYTES:
        raise InputError(f"the message is over the size limit of {MAX_MESSAGE_BYTES:,} bytes")
    if raw.count(b"[") + raw.count(b"{") > MAX_NESTING and raw[0]:  # A zero begins a frame, and no JSON.
        steps = (1 if bracket in b"[{" else -1 for bracket in _BRACKET.findall(_STRING.sub(b"", raw)))
        if any(depth > MAX_NESTING for depth in accumulate(steps)):
            raise InputError(f"the message is over the nesting limit of {MAX_NESTING} levels")


def escaped(ids: Texts) -> Texts:
    """The ids as they stand between JSON's quotes. Few have anything to escape."""
    offsets, data = buffers(ids)
    data = data[offsets[0] : offsets[-1]]
    if not ((data < ord(" ")) | (data == ord('"')) | (data == ord("\\"))).any():
        return ids
    return texts(msgspec.json.encode(name)[1:-1].decode() for name in ids.to_pylist())


def time_texts(times: Longs) -> Texts:
    """The times as `format_time` writes them, without the final Z."""
    stamps = pa.array(times, pa.timestamp("us")).cast(pa.string())
    return pc.replace_substring(pc.replace_substring(stamps, ".000000", ""), " ", "T")
