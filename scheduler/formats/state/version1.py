"""Format 1, which is only read. It spelled out every user in every row, and kept live changes as events."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Literal

import msgspec
import numpy as np
import pyarrow as pa

from scheduler.core.arrays import Ints, Texts, batches, texts
from scheduler.core.events import Content
from scheduler.core.ledger.claims import Note
from scheduler.core.ledger.saved import (
    SavedChoices,
    SavedClaim,
    SavedEdges,
    SavedLedger,
    SavedLoads,
    SavedPairs,
    SavedProfiles,
)
from scheduler.core.model import hazards
from scheduler.core.units import NEVER
from scheduler.formats.state.checkpoints import Cursor, ShardCheckpoint
from scheduler.formats.state.columns import (
    PackedDeliveries,
    PackedTexts,
    unpack_array,
    unpack_deliveries,
    unpack_texts,
)

#: A large checkpoint is decoded in parts of this size, to bound memory.
_ROWS_PER_PART, _CHANGES_PER_PART = 1 << 17, 1 << 14


class _Claim(msgspec.Struct):
    name: str
    born: int
    last_shared: int
    origin: str
    #: How many rows of the checkpoint's `sharers` and `settled` are this claim's.
    sharers: int
    settled: int


class _Change(msgspec.Struct, gc=False):
    time: int
    user: str = ""
    followee: str = ""
    probability: float | None = None
    claim: str = ""
    content: Content | None = None


class _Checkpoint(msgspec.Struct):
    cursors: dict[int, Cursor]
    clock: int
    closed: int
    rewired: int
    changes: list[tuple[Literal["follow", "unfollow", "guard", "unguard", "retract", "prebunk"], _Change]]
    forgotten: list[str]
    claims: list[_Claim]
    sharers: PackedTexts
    share_ticks: bytes
    settled: PackedTexts
    load_users: PackedTexts
    last_deliveries: bytes
    loads: bytes
    peaks: bytes
    queued: list[PackedDeliveries]
    owed: int


class Reader:
    """Decodes one shard's checkpoints, in order. Each part that it yields has its own table of ids."""

    def __init__(self) -> None:
        self._retracted: set[str] = set()

    def decode(self, data: bytes) -> Iterator[ShardCheckpoint]:
        stored = msgspec.msgpack.decode(data, type=_Checkpoint)
        del data
        empty = SavedLedger(True, False, stored.clock, stored.closed, stored.rewired, is_legacy=True)
        queued = list(map(unpack_deliveries, stored.queued))
        # Events took effect when they were read, so the clock serves as the watermark.
        yield ShardCheckpoint(empty, stored.cursors, queued, stored.owed, stored.clock)
        for fields in self._parts(stored):
            yield ShardCheckpoint(replace(empty, **fields), stored.cursors, (), stored.owed, stored.clock)

    def _parts(self, stored: _Checkpoint) -> Iterator[dict[str, Any]]:
        yield from map(self._changes, batches(stored.changes, _CHANGES_PER_PART))
        claims, ticks = stored.claims, unpack_array(stored.share_ticks, "i8")
        if claims or stored.forgotten:
            yield {"forgotten": stored.forgotten, **_of_claims(claims, texts(()))[0]}
        for name, packed, counts in (
            ("shared", stored.sharers, [claim.sharers for claim in claims]),
            ("settled", stored.settled, [claim.settled for claim in claims]),
        ):
            users, bounds = unpack_texts(packed), np.cumsum([0, *counts])
            for start in range(0, len(users), _ROWS_PER_PART):
                rows = slice(start, start + _ROWS_PER_PART)
                here = np.diff(np.clip(bounds, rows.start, rows.stop))
                fields, keys = _of_claims([claims[place] for place in np.flatnonzero(here)], users[rows])
                pairs = SavedPairs(here[here > 0], keys)
                if name == "shared":
                    yield {**fields, "shared": pairs, "share_ticks": ticks[rows]}
                else:
                    yield {**fields, "added": {"settled": pairs}}
        if len(users := unpack_texts(stored.load_users)):
            packed_loads = stored.last_deliveries, stored.loads, stored.peaks
            values = map(unpack_array, packed_loads, ("i8", "f8", "f8"))
            yield {"ids": users, "loads": SavedLoads(np.arange(len(users), dtype=np.int32), *values)}

    def _changes(self, changes: Sequence[tuple[str, _Change]]) -> dict[str, Any]:
        """The latest change to each edge, user and claim is the one that counts. A retraction is final."""
        edges: dict[tuple[str, str], tuple[bool, float | None]] = {}
        choices: dict[str, bool] = {}
        notes: dict[str, Note] = {}
        for kind, change in changes:
            if kind in ("follow", "unfollow"):
                if change.user != change.followee:
                    edges[change.user, change.followee] = kind == "follow", change.probability
            elif kind in ("guard", "unguard"):
                choices[change.user] = kind == "guard"
            elif change.claim not in self._retracted:
                notes[change.claim] = Note(change.time, change.content)
                self._retracted.update([change.claim] if kind == "retract" else [])
        ids, keys = _keyed(texts(chain(*edges, choices)))
        ends, chances = keys[: 2 * len(edges)], np.array([chance for _, chance in edges.values()], np.float32)
        present = np.array([present for present, _ in edges.values()], np.bool_)
        guarded = np.array(list(choices.values()), np.bool_)
        return {
            "ids": ids,
            "edges": SavedEdges(ends[::2], ends[1::2], hazards(chances), present),
            "profiles": SavedProfiles(SavedChoices.of_legacy(keys[len(ends) :], guarded)),
            "notes": notes,
        }


def _of_claims(claims: Sequence[_Claim], users: Texts) -> tuple[dict[str, Any], Ints]:
    """The fields that name these claims and users, and the key of each user."""
    ids, keys = _keyed(pa.concat_arrays([users, texts(claim.origin for claim in claims)]))
    saved = [
        SavedClaim(claim.name, claim.born, claim.last_shared, None, origin, NEVER)
        for claim, origin in zip(claims, keys[len(users) :].tolist(), strict=True)
    ]
    return {"ids": ids, "claims": saved}, keys[: len(users)]


def _keyed(ids: Texts) -> tuple[Texts, Ints]:
    encoded = ids.dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()
