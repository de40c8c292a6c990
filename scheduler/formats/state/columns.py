"""Arrays, ids and deliveries as bytes."""

from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Texts, buffers, distinct, from_buffers
from scheduler.core.deliveries import ROW, Deliveries, Subject
from scheduler.core.events import Content
from scheduler.core.network.ids import UNKNOWN, IdTable

#: The fields of a delivery that every format version stores.
_ROW = np.dtype(
    [
        ("time", "<i8"),
        ("user", "<i4"),
        ("subject", "<i4"),
        ("reason", "i1"),
        ("followee", "<i4"),
        ("risk", "<f4"),
        ("expected_exposure", "<i8"),
    ]
)
_FIELDS = list(_ROW.names or ())
_LATER_FIELDS = [name for name in ROW.names or () if name not in (*_FIELDS, "silent")]


class PackedTexts(msgspec.Struct):
    #: Each id's length in bytes, as int32, and the ids in UTF-8 with nothing between them.
    lengths: bytes
    text: bytes


class PackedDeliveries(msgspec.Struct, forbid_unknown_fields=True):
    #: `rows` are packed `_ROW`s, whose users are indices into `users`.
    users: PackedTexts
    subjects: list[tuple[str, int, Content | None]]
    rows: bytes
    #: A bit for each row, set if the delivery may not interrupt. Format 1 has none.
    silent: bytes = b""
    #: The other fields of `ROW`, by name. Formats 1 and 2 have none.
    columns: dict[str, bytes] = {}


def unpack_array(data: bytes, dtype: str) -> NDArray[Any]:
    return np.frombuffer(data, f"<{dtype}").astype(dtype)


def pack_planes(array: NDArray[Any], dtype: str) -> bytes:
    """Every value's lowest byte, then every value's next, and so on. Integers are stored as differences.

    The upper planes of ascending numbers are then nearly all zero. A set of users compresses to about the
    size of a roaring bitmap if it is dense, and to half of that if it is sparse.
    """
    values = array.astype(f"<{dtype}")
    if values.dtype.kind == "i":
        values[1:] = values[1:] - values[:-1]
    return values.view(np.uint8).reshape(-1, values.itemsize).T.tobytes()


def unpack_planes(data: bytes, dtype: str) -> NDArray[Any]:
    planes = np.frombuffer(data, np.uint8).reshape(np.dtype(dtype).itemsize, -1)
    values = np.ascontiguousarray(planes.T).view(f"<{dtype}")[:, 0].astype(dtype)
    return np.cumsum(values, dtype=dtype) if values.dtype.kind == "i" else values


def pack_texts(column: Texts) -> PackedTexts:
    offsets, text = buffers(column)
    return PackedTexts(np.diff(offsets).astype("<i4").tobytes(), text[offsets[0] : offsets[-1]].tobytes())


def unpack_texts(stored: PackedTexts) -> Texts:
    lengths = unpack_array(stored.lengths, "i4")
    return from_buffers(np.append(0, lengths.cumsum()), stored.text)


def pack_deliveries(deliveries: Deliveries) -> PackedDeliveries:
    rows = deliveries.rows[_FIELDS].astype(_ROW)
    is_named = deliveries.names_followee
    named = distinct(np.concatenate([rows["user"], rows["followee"][is_named]]))
    rows["user"] = named.searchsorted(rows["user"])
    rows["followee"] = np.where(is_named, named.searchsorted(rows["followee"]), UNKNOWN)
    later = {name: pack_planes(deliveries.rows[name], ROW[name].str[1:]) for name in _LATER_FIELDS}
    subjects = [(claim, int(born), content) for claim, born, content in deliveries.subjects]
    silent = np.packbits(deliveries.rows["silent"]).tobytes()
    return PackedDeliveries(
        pack_texts(deliveries.names.texts(named)), subjects, rows.tobytes(), silent, later
    )


def unpack_deliveries(stored: PackedDeliveries) -> Deliveries:
    rows = np.zeros(len(stored.rows) // _ROW.itemsize, ROW)
    rows[_FIELDS] = np.frombuffer(stored.rows, _ROW)
    rows["decided"] = rows["posted"] = rows["time"]
    for name, planes in stored.columns.items():
        rows[name] = unpack_planes(planes, ROW[name].str[1:])
    if stored.silent:
        rows["silent"] = np.unpackbits(np.frombuffer(stored.silent, np.uint8), count=len(rows))
    subjects = [Subject(*fields) for fields in stored.subjects]
    return Deliveries(IdTable(unpack_texts(stored.users)), subjects, rows)
