"""Format 3, which is written: a `SavedLedger` as it is. Format 2 is the same with fewer fields, and is read.

Every `bytes` field comes from `pack_planes`.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar, cast

import msgspec
from numpy.typing import NDArray

from scheduler.core.arrays import Texts
from scheduler.core.events import Content
from scheduler.core.ledger.claims import Note, SetName
from scheduler.core.ledger.saved import (
    SavedChoices,
    SavedClaim,
    SavedCounts,
    SavedEdges,
    SavedErasures,
    SavedFanOut,
    SavedLabels,
    SavedLedger,
    SavedLoads,
    SavedPairs,
    SavedProfiles,
    SavedRate,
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
    SavedEdges: ("i4", "i4", "f4", "?", "?"),
    SavedChoices: ("i4", "i1", "i8", "i8"),
    SavedPairs: ("i8", "i4"),
    SavedLoads: ("i4", "i8", "f8", "f8"),
    SavedCounts: ("i4", "i4", "i4", "i4"),
}
#: A column of numbers, and a text for each.
_Labelled: TypeAlias = tuple[bytes, PackedTexts] | None


class _Checkpoint(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A field that this release does not know is refused, so that no stored fact is dropped in silence."""

    cursors: dict[int, Cursor]
    heard: int
    begins: bool
    complete: bool
    clock: int
    closed: int
    rewired: int
    ids: PackedTexts
    edges: list[bytes]
    notes: dict[str, tuple[int, Content | None] | None]
    forgotten: list[str]
    claims: list[SavedClaim]
    unshared: list[bytes]
    shared: list[bytes]
    share_ticks: bytes
    loads: list[bytes]
    queued: list[PackedDeliveries]
    owed: int
    zones: _Labelled = None
    counts: list[bytes] = []
    fan_outs: list[SavedFanOut] = []
    # Only in format 2.
    choices: list[bytes] = []
    unsettled: list[bytes] = []
    settled: list[bytes] = []
    # Only in format 3.
    dated_choices: list[bytes] = []
    languages: _Labelled = None
    erased: bytes = b""
    erasures: _Labelled = None
    pauses: dict[str, int | None] = {}
    posted: bytes = b""
    removed: dict[SetName, list[bytes]] = {}
    added: dict[SetName, list[bytes]] = {}
    rate: SavedRate | None = None


def encode(checkpoint: ShardCheckpoint) -> bytes:
    state = checkpoint.state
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
        notes=dict(state.notes),
        forgotten=list(state.forgotten),
        claims=list(state.claims),
        unshared=_pack(state.unshared),
        shared=_pack(state.shared),
        share_ticks=pack_planes(state.share_ticks, "i8"),
        loads=_pack(state.loads),
        queued=list(map(pack_deliveries, checkpoint.queued)),
        owed=checkpoint.owed,
        zones=_pack_labelled(*state.profiles.zones, "i4"),
        counts=_pack(state.counts),
        fan_outs=list(state.fan_outs),
        dated_choices=_pack(state.profiles.choices),
        languages=_pack_labelled(*state.profiles.languages, "i4"),
        erased=pack_planes(state.erased, "i4"),
        erasures=_pack_labelled(*state.erasures, "i8"),
        pauses=dict(state.pauses),
        posted=pack_planes(state.posted, "i8"),
        removed={name: _pack(pairs) for name, pairs in state.removed.items()},
        added={name: _pack(pairs) for name, pairs in state.added.items()},
        rate=state.rate,
    )
    return msgspec.msgpack.encode(stored, enc_hook=int)  # The hook is for numpy's integers.


def decode(data: bytes, version: int) -> ShardCheckpoint:
    stored = msgspec.msgpack.decode(data, type=_Checkpoint)
    choices, removed, added = _unpack(SavedChoices, stored.dated_choices), stored.removed, stored.added
    if version == 2:
        choices = SavedChoices.of_legacy(*map(unpack_planes, stored.choices, ("i4", "?")))
        removed, added = {"settled": stored.unsettled}, {"settled": stored.settled}
    zones, languages = (
        SavedLabels(*_unpack_labelled(each, "i4")) for each in (stored.zones, stored.languages)
    )
    state = SavedLedger(
        begins=stored.begins,
        complete=stored.complete,
        clock=stored.clock,
        closed_tick=stored.closed,
        graph_change_tick=stored.rewired,
        ids=unpack_texts(stored.ids),
        edges=_unpack(SavedEdges, stored.edges),
        erased=unpack_planes(stored.erased, "i4"),
        erasures=SavedErasures(*_unpack_labelled(stored.erasures, "i8")),
        profiles=SavedProfiles(choices, zones, languages),
        pauses=stored.pauses,
        notes={name: note and Note(*note) for name, note in stored.notes.items()},
        forgotten=stored.forgotten,
        claims=stored.claims,
        unshared=_unpack(SavedPairs, stored.unshared),
        shared=_unpack(SavedPairs, stored.shared),
        share_ticks=unpack_planes(stored.share_ticks, "i8"),
        posted=unpack_planes(stored.posted, "i8"),
        removed={name: _unpack(SavedPairs, pairs) for name, pairs in removed.items()},
        added={name: _unpack(SavedPairs, pairs) for name, pairs in added.items()},
        loads=_unpack(SavedLoads, stored.loads),
        counts=_unpack(SavedCounts, stored.counts),
        fan_outs=stored.fan_outs,
        rate=stored.rate,
        is_legacy=version == 2,
    )
    queued = list(map(unpack_deliveries, stored.queued))
    return ShardCheckpoint(state, stored.cursors, queued, stored.owed, stored.heard)


def _pack(group: _Group) -> list[bytes]:
    """A group with no rows is an empty list."""
    return list(map(pack_planes, cast(Sequence[Any], group), _TYPES[type(group)])) if len(group[-1]) else []


def _unpack(kind: type[_Group], stored: list[bytes]) -> _Group:
    return kind(*map(unpack_planes, stored, _TYPES[kind]))


def _pack_labelled(numbers: NDArray[Any], labels: Texts, dtype: str) -> _Labelled:
    return (pack_planes(numbers, dtype), pack_texts(labels)) if len(numbers) else None


def _unpack_labelled(stored: _Labelled, dtype: str) -> tuple[NDArray[Any], Texts]:
    numbers, labels = stored or (b"", PackedTexts(b"", b""))
    return unpack_planes(numbers, dtype), unpack_texts(labels)
