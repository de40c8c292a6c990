"""A ledger as it is saved: a series of `SavedLedger`s, each with what was written since the one before.

A *snapshot* is no other thing. From its first checkpoint on, every fact is written once more, a few to each
checkpoint, among the new ones. Each is written as it stands at the time, so reading in order is always right,
and once the snapshot is complete nothing before its first checkpoint is needed.

Users are saved as *keys*. An id is spelled out where a snapshot first needs it, and gets the next key. So
each is stored once, and nothing depends on the graph file. Estimates are not saved: they follow from the
facts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import NO_INTS, Bools, Doubles, Floats, Ints, Longs, Texts, texts
from scheduler.core.ledger.claims import Note
from scheduler.core.network.adjacency import NO_WEIGHTS

_NO_LONGS: Longs = np.zeros(0, np.int64)
_NO_TEXTS = texts(())


class SavedClaim(NamedTuple):
    name: str
    first_shared: int
    last_shared: int
    #: None to take the next one.
    serial: int | None
    #: A key, or `UNKNOWN`.
    origin: int
    base: int


class SavedPairs(NamedTuple):
    """Users by claim: `counts[i]` of them belong to the checkpoint's claim `i`. Each claim's keys ascend."""

    counts: Longs = _NO_LONGS
    keys: Ints = NO_INTS


class SavedEdges(NamedTuple):
    followers: Ints = NO_INTS
    followees: Ints = NO_INTS
    #: The edge's own hazard, or NaN.
    hazards: Floats = NO_WEIGHTS
    present: Bools = np.zeros(0, np.bool_)


class SavedChoices(NamedTuple):
    keys: Ints = NO_INTS
    guarded: Bools = np.zeros(0, np.bool_)


class SavedZones(NamedTuple):
    """The time zones that events have named."""

    keys: Ints = NO_INTS
    names: Texts = _NO_TEXTS


class SavedProfiles(NamedTuple):
    choices: SavedChoices = SavedChoices()
    zones: SavedZones = SavedZones()


class SavedCounts(NamedTuple):
    """As in `DailyCounts`."""

    keys: Ints = NO_INTS
    day: Ints = NO_INTS
    today: Ints = NO_INTS
    previous: Ints = NO_INTS


class SavedLoads(NamedTuple):
    """As of each user's last delivery."""

    keys: Ints = NO_INTS
    last: Longs = _NO_LONGS
    load: Doubles = np.zeros(0)
    peak: Doubles = np.zeros(0)


class SavedFanOut(NamedTuple):
    """As in `FanOut`."""

    claim: str
    sharer: str
    date: int
    applied_at: int


@dataclass(frozen=True, eq=False)
class SavedLedger:
    """The fields are applied in this order."""

    #: Whether this begins a snapshot, so that keys count from 0 again; and whether the latest is complete.
    begins: bool
    complete: bool
    #: The latest time reached.
    clock: int
    #: The numbers of the last closed tick, and of the last in which a follow or a guard changed.
    closed_tick: int
    graph_change_tick: int
    #: Those that get the next keys.
    ids: Texts = field(default_factory=lambda: texts(()))
    edges: SavedEdges = field(default_factory=SavedEdges)
    profiles: SavedProfiles = field(default_factory=SavedProfiles)
    #: None drops a note.
    notes: Mapping[str, Note | None] = field(default_factory=dict)
    forgotten: Sequence[str] = ()
    claims: Sequence[SavedClaim] = ()
    unshared: SavedPairs = field(default_factory=SavedPairs)
    shared: SavedPairs = field(default_factory=SavedPairs)
    #: Parallel to `shared.keys`: the number of the tick that each share fell in.
    share_ticks: Longs = field(default_factory=_NO_LONGS.copy)
    unsettled: SavedPairs = field(default_factory=SavedPairs)
    settled: SavedPairs = field(default_factory=SavedPairs)
    loads: SavedLoads = field(default_factory=SavedLoads)
    counts: SavedCounts = field(default_factory=SavedCounts)
    #: All that are open, so only the last checkpoint's count.
    fan_outs: Sequence[SavedFanOut] = ()
