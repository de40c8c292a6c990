"""A ledger as it is saved: a series of `SavedLedger`s, each with what was written since the one before.

A *snapshot* is spread over ordinary checkpoints. From its first checkpoint on, all existing state is written
once more, a little in each, beside the new writes. Each value is written as it is at that time, so reading in
order is always right, and a complete snapshot makes all earlier checkpoints unnecessary.

Users are saved as integer *keys*. An id's text is stored where a snapshot first needs it, and gets the next
key. So each id is stored once, and nothing depends on the graph file. Estimates are recomputed, not saved.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import NO_INTS, Bools, Doubles, Floats, Ints, Longs, Texts, texts
from scheduler.core.ledger.claims import Note, SetName
from scheduler.core.network.adjacency import NO_WEIGHTS
from scheduler.core.network.live_graph import OPTED_IN, UNCERTAIN
from scheduler.core.units import NEVER

_NO_LONGS: Longs = np.zeros(0, np.int64)
_NO_BOOLS: Bools = np.zeros(0, np.bool_)
_NO_TEXTS = texts(())


class SavedClaim(NamedTuple):
    name: str
    first_shared: int
    last_shared: int
    #: The claim's sequence number, lower for older claims. None assigns the next one.
    serial: int | None
    #: The key of the first sharer, or `UNKNOWN`.
    origin: int
    #: The number of the tick up to which a rebuild of the risk estimates takes all shares in one step.
    base: int
    #: As in `Claim`. Absent before format 3.
    resumed_at: int = NEVER
    ramp: int = 0


class SavedPairs(NamedTuple):
    """Users grouped by claim: `keys` has `counts[i]` sorted keys for each `SavedLedger.claims[i]` in turn."""

    counts: Longs = _NO_LONGS
    keys: Ints = NO_INTS


class SavedEdges(NamedTuple):
    followers: Ints = NO_INTS
    followees: Ints = NO_INTS
    #: -ln(1 - p) for an edge with its own probability p per tick, and otherwise NaN.
    hazards: Floats = NO_WEIGHTS
    present: Bools = _NO_BOOLS
    #: Whether a graph file has had the edge, so that what events said of it is kept for good. Empty before
    #: format 3.
    pinned: Bools = _NO_BOOLS


class SavedChoices(NamedTuple):
    """Each user's value of `LiveGraph.choice`, and the dates of their latest opt-in and opt-out."""

    keys: Ints = NO_INTS
    choices: NDArray[np.int8] = np.zeros(0, np.int8)
    opted_in_at: Longs = _NO_LONGS
    opted_out_at: Longs = _NO_LONGS

    @classmethod
    def of_legacy(cls, keys: Ints = NO_INTS, guarded: Bools = _NO_BOOLS) -> "SavedChoices":
        undated = np.full(len(keys), NEVER)
        return cls(keys, np.where(guarded, OPTED_IN, UNCERTAIN).astype(np.int8), undated, undated)


class SavedLabels(NamedTuple):
    """The time zones, or the languages, that events have named."""

    keys: Ints = NO_INTS
    names: Texts = _NO_TEXTS


class SavedProfiles(NamedTuple):
    choices: SavedChoices = SavedChoices()
    zones: SavedLabels = SavedLabels()
    languages: SavedLabels = SavedLabels()


class SavedErasures(NamedTuple):
    """Erased ids' keyed hashes, and the date of each one's opt-out: `NEVER` once its erasure has ended."""

    dates: Longs = _NO_LONGS
    hashes: Texts = _NO_TEXTS


class SavedCounts(NamedTuple):
    """Each user's latest local day with an interruption, and the interruptions on it and the day before."""

    keys: Ints = NO_INTS
    day: Ints = NO_INTS
    today: Ints = NO_INTS
    previous: Ints = NO_INTS


class SavedLoads(NamedTuple):
    """Each user's last delivery time, and their load (decaying count of prebunks) and peak just after it."""

    keys: Ints = NO_INTS
    last: Longs = _NO_LONGS
    load: Doubles = np.zeros(0)
    peak: Doubles = np.zeros(0)


class SavedFanOut(NamedTuple):
    """A share by a large account, some of whose followers are still queued for the claim's prebunk."""

    claim: str
    sharer: str
    #: The timestamp that the deliveries carry, the engine's time when it applied the share, and when the
    #: share was made. Format 2 lacks the last.
    date: int
    applied_at: int
    posted: int | None = None


class SavedTally(NamedTuple):
    """The pushes in the window of the time `latest`, the most in an earlier one, and all in earlier ones."""

    latest: int
    pushes: int
    most: int
    earlier: int


class SavedRate(NamedTuple):
    """What a shard has used of `--max-rate`, and the recent offers that set its price."""

    shard: tuple[int, int]
    window: int
    decided: SavedTally
    written: SavedTally
    #: The pushes of this checkpoint's commit, and of any earlier one that had not ended.
    unfinished: int
    mean_harm: float
    #: The entries of `Market.offers` that are not 0.
    offers: dict[int, int]


@dataclass(frozen=True, eq=False)
class SavedLedger:
    """One checkpoint. A restore applies its fields in this order."""

    #: Whether this checkpoint begins a snapshot, so that keys count from 0 again.
    begins: bool
    #: Whether the latest snapshot is complete once this checkpoint is stored.
    complete: bool
    #: The latest time that an event or a tick has reached.
    clock: int
    #: The numbers of the last closed tick, and of the last tick in which follows or guarded users changed.
    closed_tick: int
    graph_change_tick: int
    #: The user ids that get the next keys, in order.
    ids: Texts = field(default_factory=lambda: texts(()))
    #: The keys of the users erased since the last checkpoint, whose ids are now due to leave the storage.
    erased: Ints = field(default_factory=NO_INTS.copy)
    erasures: SavedErasures = field(default_factory=SavedErasures)
    edges: SavedEdges = field(default_factory=SavedEdges)
    profiles: SavedProfiles = field(default_factory=SavedProfiles)
    #: By claim, its new content or retraction. None deletes the record.
    notes: Mapping[str, Note | None] = field(default_factory=dict)
    #: By claim or `ALL_CLAIMS`, the date of its pause. None ends the pause.
    pauses: Mapping[str, int | None] = field(default_factory=dict)
    forgotten: Sequence[str] = ()
    claims: Sequence[SavedClaim] = ()
    unshared: SavedPairs = field(default_factory=SavedPairs)
    shared: SavedPairs = field(default_factory=SavedPairs)
    #: Parallel to `shared.keys`: the number of the tick that each share fell in, and when it was made.
    share_ticks: Longs = field(default_factory=_NO_LONGS.copy)
    posted: Longs = field(default_factory=_NO_LONGS.copy)
    #: The users removed from, and added to, each of the claims' sets. A set with no change may be left out.
    removed: Mapping[SetName, SavedPairs] = field(default_factory=dict)
    added: Mapping[SetName, SavedPairs] = field(default_factory=dict)
    loads: SavedLoads = field(default_factory=SavedLoads)
    counts: SavedCounts = field(default_factory=SavedCounts)
    #: All the shares with followers still queued, not only new ones: a restore uses the last list alone.
    fan_outs: Sequence[SavedFanOut] = ()
    #: The whole state of `--max-rate`, if that is set: a restore uses each shard's last one.
    rate: SavedRate | None = None
    #: True if read from format 1 or 2. Those lack `posted`, the dates of choices, and all sets but `settled`.
    is_legacy: bool = False
