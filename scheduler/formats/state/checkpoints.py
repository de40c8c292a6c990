"""The stored form of a shard's state, as docs/internals/state.md describes it.

A checkpoint is MessagePack, compressed with Zstandard and cut into pieces, one to a Kafka record.
Columns are little-endian arrays. Ids are text, so a checkpoint does not depend on the graph file.
The names of the fields below are the format: a change that an older reader would misread needs a new
`VERSION`, and every earlier version must stay readable.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import msgspec
import numpy as np
import pyarrow as pa
import zstandard
from numpy.typing import NDArray

from scheduler.core.arrays import Texts, texts
from scheduler.core.deliveries import ROW, Deliveries, Subject
from scheduler.core.errors import InputError
from scheduler.core.events import Change, Content
from scheduler.core.ledger.saved import SavedClaim, SavedLedger, SavedLoads
from scheduler.core.network.ids import IdTable
from scheduler.core.units import NEVER
from scheduler.formats.times import format_duration

VERSION = 1


class Identity(msgspec.Struct, frozen=True):
    """The options without which the state would mean something else."""

    shards: int
    tick: int
    clock: str
    input_topic: str

    def require(self, stored: "Identity") -> None:
        """Raise `InputError`, with the remedy, unless these options can continue from `stored`."""
        for (flag, ours), theirs in zip(self.flags().items(), stored.flags().values(), strict=True):
            if ours != theirs:
                raise InputError(
                    f"this group's state was written with {flag} {theirs}, and cannot be used with {ours}. "
                    f"Go back to {flag} {theirs}, or start afresh under a new --group, which sends the "
                    "retained input's prebunks again with the same ids"
                )

    def flags(self) -> dict[str, object]:
        tick = format_duration(self.tick)
        return {
            "--shards": self.shards,
            "--tick": tick,
            "--clock": self.clock,
            "--input-topic": self.input_topic,
        }


class Piece(msgspec.Struct, frozen=True):
    """The value of one record."""

    identity: Identity
    #: No record of the snapshot that this piece belongs to or follows is before this offset.
    start: int
    #: Every key from this number on has been deleted, or was never used.
    keys: int
    #: Whether `data` ends a checkpoint.
    last: bool
    data: bytes
    version: int = VERSION


class Cursor(msgspec.Struct):
    """How far an input partition has been applied."""

    #: The next message's offset.
    offset: int
    #: The latest time of a message, and of a mark.
    reached: int = NEVER
    promised: int = NEVER
    #: Whether its producer writes marks, and if so whether it has ended its stream.
    marks: Literal["none", "open", "ended"] = "none"
    #: The leader epoch of the message before `offset`, and the id of the topic that it was in, if known.
    epoch: int = -1
    topic_id: str = ""
    #: The time that had been reached when the partition was last truncated or created anew.
    reset_at: int = NEVER


@dataclass(frozen=True, eq=False)
class ShardCheckpoint:
    """A snapshot, or the difference since the checkpoint before."""

    state: SavedLedger
    cursors: Mapping[int, Cursor]
    #: Deliveries to add to the end of the outbox. All but its last `owed` have then been sent.
    queued: Sequence[Deliveries]
    owed: int


class _Texts(msgspec.Struct):
    #: Each id's length in bytes, as int32, and the ids in UTF-8 with nothing between them.
    lengths: bytes
    text: bytes


class _Claim(msgspec.Struct):
    name: str
    born: int
    last_shared: int
    origin: str
    #: How many rows of the checkpoint's `sharers` and `settled` are this claim's.
    sharers: int
    settled: int


class _Queued(msgspec.Struct):
    #: `rows` are packed `ROW`s, whose users are places in `users`.
    users: _Texts
    subjects: list[tuple[str, int, Content | None]]
    rows: bytes


class _Checkpoint(msgspec.Struct):
    cursors: dict[int, Cursor]
    clock: int
    closed: int
    rewired: int
    newcomers: _Texts
    changes: list[tuple[str, dict[str, Any]]]
    forgotten: list[str]
    claims: list[_Claim]
    sharers: _Texts
    share_ticks: bytes
    settled: _Texts
    load_users: _Texts
    last_deliveries: bytes
    loads: bytes
    peaks: bytes
    queued: list[_Queued]
    owed: int


class _Versioned(msgspec.Struct):
    version: int


_CHANGES = {kind.__name__.lower(): kind for kind in get_args(Change)}
_ROW = ROW.newbyteorder("<")


def encode_piece(piece: Piece) -> bytes:
    return msgspec.msgpack.encode(piece)


def decode_piece(value: bytes) -> Piece:
    try:
        version = msgspec.msgpack.decode(value, type=_Versioned).version
        if version == VERSION:
            return msgspec.msgpack.decode(value, type=Piece)
    except msgspec.DecodeError as error:
        raise _foreign(error) from None
    raise InputError(
        f"this group's state is in format {version}, and this release reads format {VERSION}. "
        "Run the release that wrote it or a later one, or start afresh under a new --group"
    )


def encode_checkpoint(checkpoint: ShardCheckpoint) -> bytes:
    state, claims, loads = checkpoint.state, checkpoint.state.claims, checkpoint.state.loads
    stored = _Checkpoint(
        cursors=dict(checkpoint.cursors),
        clock=int(state.clock),
        closed=int(state.closed),
        rewired=int(state.rewired),
        newcomers=_pack([state.newcomers]),
        changes=[(type(change).__name__.lower(), msgspec.to_builtins(change)) for change in state.changes],
        forgotten=list(state.forgotten),
        claims=[
            _Claim(
                claim.name,
                int(claim.born),
                int(claim.last_shared),
                claim.origin,
                len(claim.sharers),
                len(claim.settled),
            )
            for claim in claims
        ],
        sharers=_pack([claim.sharers for claim in claims]),
        share_ticks=b"".join(_bytes(claim.share_ticks, "<i8") for claim in claims),
        settled=_pack([claim.settled for claim in claims]),
        load_users=_pack([loads.users]),
        last_deliveries=_bytes(loads.last, "<i8"),
        loads=_bytes(loads.load, "<f8"),
        peaks=_bytes(loads.peak, "<f8"),
        queued=[_pack_deliveries(part) for part in checkpoint.queued],
        owed=checkpoint.owed,
    )
    return zstandard.ZstdCompressor(level=1, write_checksum=True).compress(msgspec.msgpack.encode(stored))


def decode_checkpoint(data: bytes) -> ShardCheckpoint:
    try:
        stored = msgspec.msgpack.decode(zstandard.decompress(data), type=_Checkpoint)
    except (msgspec.DecodeError, zstandard.ZstdError) as error:
        raise _foreign(error) from None
    sharers, settled = _unpack(stored.sharers), _unpack(stored.settled)
    share_ticks = _array(stored.share_ticks, "<i8")
    claims, shared, done = [], slice(0, 0), slice(0, 0)
    for claim in stored.claims:
        shared = slice(shared.stop, shared.stop + claim.sharers)
        done = slice(done.stop, done.stop + claim.settled)
        rows = sharers[shared], share_ticks[shared], settled[done]
        claims.append(SavedClaim(claim.name, claim.born, claim.last_shared, *rows, claim.origin))
    state = SavedLedger(
        clock=stored.clock,
        closed=stored.closed,
        rewired=stored.rewired,
        newcomers=_unpack(stored.newcomers),
        changes=[msgspec.convert(fields, _CHANGES[kind]) for kind, fields in stored.changes],
        forgotten=stored.forgotten,
        claims=claims,
        loads=SavedLoads(
            _unpack(stored.load_users),
            _array(stored.last_deliveries, "<i8"),
            _array(stored.loads, "<f8"),
            _array(stored.peaks, "<f8"),
        ),
    )
    return ShardCheckpoint(
        state, stored.cursors, [_unpack_deliveries(part) for part in stored.queued], stored.owed
    )


def _foreign(error: Exception) -> InputError:
    return InputError(f"the state topic holds something that is not our state ({error}): use a new --group")


def _bytes(array: NDArray[Any], dtype: str) -> bytes:
    return array.astype(dtype, copy=False).tobytes()


def _array(data: bytes, dtype: str) -> NDArray[Any]:
    return np.frombuffer(data, dtype).astype(np.dtype(dtype).newbyteorder("="))


def _pack(columns: Sequence[Texts]) -> _Texts:
    column = pa.concat_arrays(columns) if columns else texts(())
    if not len(column):
        return _Texts(b"", b"")
    _, offset_buffer, text = column.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(column) + 1)
    return _Texts(_bytes(np.diff(offsets), "<i4"), text[offsets[0] : offsets[-1]].to_pybytes())


def _unpack(stored: _Texts) -> Texts:
    lengths = _array(stored.lengths, "<i4")
    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    return pa.StringArray.from_buffers(len(lengths), pa.py_buffer(offsets), pa.py_buffer(stored.text))


def _pack_deliveries(deliveries: Deliveries) -> _Queued:
    rows = deliveries.rows.astype(_ROW)
    named = np.zeros(len(deliveries.names), np.bool_)
    named[rows["user"]] = named[rows["followee"]] = True
    places = np.cumsum(named, dtype=np.int32) - 1
    rows["user"], rows["followee"] = places[rows["user"]], places[rows["followee"]]
    users = _pack([deliveries.names.texts(np.flatnonzero(named))])
    subjects = [(claim, int(born), content) for claim, born, content in deliveries.subjects]
    return _Queued(users, subjects, rows.tobytes())


def _unpack_deliveries(stored: _Queued) -> Deliveries:
    rows = np.frombuffer(stored.rows, _ROW).astype(ROW)
    return Deliveries(IdTable(_unpack(stored.users)), [Subject(*fields) for fields in stored.subjects], rows)
