"""Format 2, which is written: a `SavedLedger` as it is. Every `bytes` field comes from `pack_planes`."""

from collections.abc import Sequence
from typing import Any, TypeVar, cast

import msgspec

from scheduler.core.events import Content
from scheduler.core.ledger.claims import Note
from scheduler.core.ledger.saved import (
    SavedChoices,
    SavedClaim,
    SavedCounts,
    SavedEdges,
    SavedFanOut,
    SavedLedger,
    SavedLoads,
    SavedPairs,
    SavedProfiles,
    SavedZones,
)
from scheduler.formats.state.checkpoints import Cursor, ShardCheckpoint
from scheduler.formats.state.columns import (
    PackedDeliveries,
    PackedTexts,
    pack_deliveries,
    pack_planes,
    pack_texts,
    unpack_deliveries,
    unpack_planes,
    unpack_texts,
)

_Group = TypeVar("_Group", SavedEdges, SavedChoices, SavedPairs, SavedLoads, SavedCounts)
#: For each group of arrays, their dtypes in the order of its fields.
_TYPES: dict[type, tuple[str, ...]] = {
    SavedEdges: ("i4", "i4", "f4", "?"),
    SavedChoices: ("i4", "?"),
    SavedPairs: ("i8", "i4"),
    SavedLoads: ("i4", "i8", "f8", "f8"),
    SavedCounts: ("i4", "i4", "i4", "i4"),
}


class _Checkpoint(msgspec.Struct, omit_defaults=True):
    cursors: dict[int, Cursor]
    heard: int
    begins: bool
    complete: bool
    clock: int
    closed: int
    rewired: int
    ids: PackedTexts
    edges: list[bytes]
    choices: list[bytes]
    notes: dict[str, tuple[int, Content | None] | None]
    forgotten: list[str]
    claims: list[tuple[str, int, int, int | None, int, int]]
    unshared: list[bytes]
    shared: list[bytes]
    share_ticks: bytes
    unsettled: list[bytes]
    settled: list[bytes]
    loads: list[bytes]
    queued: list[PackedDeliveries]
    owed: int
    #: Users, as indices into `ids`, and the name of each one's time zone.
    zones: tuple[bytes, PackedTexts] | None = None
    counts: list[bytes] = []
    fan_outs: list[SavedFanOut] = []


def encode(checkpoint: ShardCheckpoint) -> bytes:
    state = checkpoint.state
    keys, names = state.profiles.zones
    stored = _Checkpoint(
        cursors=dict(checkpoint.cursors),
        heard=checkpoint.watermark,
        begins=state.begins,
        complete=state.complete,
        clock=state.clock,
        closed=state.closed_tick,
        rewired=state.graph_change_tick,
        ids=pack_texts(state.ids),
        edges=_pack(state.edges),
        choices=_pack(state.profiles.choices),
        notes=dict(state.notes),
        forgotten=list(state.forgotten),
        claims=list(state.claims),
        unshared=_pack(state.unshared),
        shared=_pack(state.shared),
        share_ticks=pack_planes(state.share_ticks, "i8"),
        unsettled=_pack(state.unsettled),
        settled=_pack(state.settled),
        loads=_pack(state.loads),
        queued=list(map(pack_deliveries, checkpoint.queued)),
        owed=checkpoint.owed,
        zones=(pack_planes(keys, "i4"), pack_texts(names)) if len(keys) else None,
        counts=_pack(state.counts),
        fan_outs=list(state.fan_outs),
    )
    return msgspec.msgpack.encode(stored, enc_hook=int)  # The hook is for numpy's integers.


def decode(data: bytes) -> ShardCheckpoint:
    stored = msgspec.msgpack.decode(data, type=_Checkpoint)
    zones = SavedZones()
    if stored.zones:
        zones = SavedZones(unpack_planes(stored.zones[0], "i4"), unpack_texts(stored.zones[1]))
    state = SavedLedger(
        begins=stored.begins,
        complete=stored.complete,
        clock=stored.clock,
        closed_tick=stored.closed,
        graph_change_tick=stored.rewired,
        ids=unpack_texts(stored.ids),
        edges=_unpack(SavedEdges, stored.edges),
        profiles=SavedProfiles(_unpack(SavedChoices, stored.choices), zones),
        notes={name: note and Note(*note) for name, note in stored.notes.items()},
        forgotten=stored.forgotten,
        claims=[SavedClaim(*fields) for fields in stored.claims],
        unshared=_unpack(SavedPairs, stored.unshared),
        shared=_unpack(SavedPairs, stored.shared),
        share_ticks=unpack_planes(stored.share_ticks, "i8"),
        unsettled=_unpack(SavedPairs, stored.unsettled),
        settled=_unpack(SavedPairs, stored.settled),
        loads=_unpack(SavedLoads, stored.loads),
        counts=_unpack(SavedCounts, stored.counts),
        fan_outs=stored.fan_outs,
    )
    queued = list(map(unpack_deliveries, stored.queued))
    return ShardCheckpoint(state, stored.cursors, queued, stored.owed, stored.heard)


def _pack(group: _Group) -> list[bytes]:
    """A group with no rows is an empty list."""
    return list(map(pack_planes, cast(Sequence[Any], group), _TYPES[type(group)])) if len(group[-1]) else []


def _unpack(kind: type[_Group], stored: list[bytes]) -> _Group:
    return kind(*map(unpack_planes, stored, _TYPES[kind]))
