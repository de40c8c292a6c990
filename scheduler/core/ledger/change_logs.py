"""The two logs of a ledger's writes: one for the next tick, and one for the next checkpoint.

A *slot* is a guarded user's index. It is *settled* for a claim once they had the prebunk or shared the claim.
"""

from dataclasses import dataclass, field

import numpy as np

from scheduler.core.arrays import Ints, Longs
from scheduler.core.ledger.claims import Claim


@dataclass
class UnplannedWrites:
    """The writes since the planner last began a tick, which its risk estimates do not reflect yet."""

    #: The claims written to, in order. True if the claim lost sharers or settled slots, or was forgotten.
    claims: dict[Claim, bool] = field(default_factory=dict)
    #: The followers and followees of the edges that were edited.
    edges: list[tuple[Ints, Ints]] = field(default_factory=list)
    #: The users who became guarded, or stopped being guarded.
    guard_changes: list[Ints] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.claims or self.edges or self.guard_changes)


class PairLog:
    """A log of (claim, member) pairs, as a (3, n) array: claim serial, user or slot, and a share's tick."""

    def __init__(self) -> None:
        self._parts: list[Longs] = [np.zeros((3, 0), np.int64)]

    def __len__(self) -> int:
        return sum(part.shape[1] for part in self._parts)

    def add(self, serials: Longs | int, members: Ints, ticks: Longs | int = 0) -> None:
        part = np.empty((3, len(members)), np.int64)
        part[0], part[1], part[2] = serials, members, ticks
        self._parts.append(part)

    def discard(self, serial: int, members: Ints) -> None:
        rows = self.rows()
        self._parts = [rows[:, (rows[0] != serial) | ~np.isin(rows[1], members)]]

    def rows(self) -> Longs:
        return np.concatenate(self._parts, axis=1)


@dataclass
class UnsavedWrites:
    """The writes since the last checkpoint. Most fields say only what changed: saving reads the values."""

    #: The followers and followees of the edges that were edited.
    edges: list[tuple[Ints, Ints]] = field(default_factory=list)
    #: The users about whom an event said something, such as an opt-out or a time zone.
    profiles: list[Ints] = field(default_factory=list)
    #: The names of the claims whose content or retraction changed, and of the claims that were forgotten.
    notes: set[str] = field(default_factory=set)
    forgotten: list[str] = field(default_factory=list)
    #: The claims written to, by serial number.
    claims: dict[int, Claim] = field(default_factory=dict)
    #: Sharers removed and added, then settled slots removed and added. A restore applies removals first,
    #: so whoever logs a removal must also discard any earlier addition of the same pair.
    unshared: PairLog = field(default_factory=PairLog)
    shared: PairLog = field(default_factory=PairLog)
    unsettled: PairLog = field(default_factory=PairLog)
    settled: PairLog = field(default_factory=PairLog)
    #: The slots that were sent a prebunk, which changed their loads (decaying counts) and daily counts.
    recipients: list[Ints] = field(default_factory=list)
