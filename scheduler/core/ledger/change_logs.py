"""The two logs of a ledger's writes: one for the next tick, and one for the next checkpoint.

A *slot* is a guarded user's index. It is *settled* for a claim once they had the prebunk or shared the claim.
"""

from dataclasses import dataclass, field

import numpy as np

from scheduler.core.arrays import Ints, Longs
from scheduler.core.ledger.claims import SET_NAMES, Claim, SetName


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
    """A log of (claim, member) pairs, as an array: a row of claim serials, one of users or slots, and
    `extra` more rows of values.
    """

    def __init__(self, extra: int = 0) -> None:
        self._parts: list[Longs] = [np.zeros((2 + extra, 0), np.int64)]

    def __len__(self) -> int:
        return sum(part.shape[1] for part in self._parts)

    def add(self, serials: Longs | int, members: Ints, *values: Longs | int) -> None:
        part = np.empty((2 + len(values), len(members)), np.int64)
        for row, value in enumerate((serials, members, *values)):
            part[row] = value
        self._parts.append(part)

    def discard(self, serial: int, members: Ints) -> None:
        rows = self.rows()
        self._parts = [rows[:, (rows[0] != serial) | ~np.isin(rows[1], members)]]

    def rows(self) -> Longs:
        return np.concatenate(self._parts, axis=1)


@dataclass
class UnsavedWrites:
    """The writes since the last checkpoint. Most fields say only what changed: saving reads the values."""

    #: The users who were erased, and the entries of `Erasures` whose dates changed.
    erased: list[Ints] = field(default_factory=list)
    erasures: list[Ints] = field(default_factory=list)
    #: The followers and followees of the edges that were edited or pinned.
    edges: list[tuple[Ints, Ints]] = field(default_factory=list)
    #: The users about whom an event said something, such as an opt-out or a time zone.
    profiles: list[Ints] = field(default_factory=list)
    #: The names of the claims whose content or retraction changed, and of the claims that were forgotten.
    notes: set[str] = field(default_factory=set)
    forgotten: list[str] = field(default_factory=list)
    #: The names of the claims that were paused or resumed.
    pauses: set[str] = field(default_factory=set)
    #: The claims written to, by serial number.
    claims: dict[int, Claim] = field(default_factory=dict)
    #: Sharers removed, and added with their ticks and posting times. Then the slots removed from, and added
    #: to, each of a claim's sets. A restore applies removals first, so whoever logs a removal must also
    #: discard any earlier addition of the same pair.
    unshared: PairLog = field(default_factory=PairLog)
    shared: PairLog = field(default_factory=lambda: PairLog(extra=2))
    removed: dict[SetName, PairLog] = field(default_factory=lambda: {name: PairLog() for name in SET_NAMES})
    added: dict[SetName, PairLog] = field(default_factory=lambda: {name: PairLog() for name in SET_NAMES})
    #: The slots that were sent a prebunk, which changed their loads (decaying counts) and daily counts.
    recipients: list[Ints] = field(default_factory=list)
