"""What has been written to a ledger since its last checkpoint."""

from dataclasses import dataclass, field

import numpy as np

from scheduler.core.arrays import Ints, Longs
from scheduler.core.ledger.claims import Claim


class Pairs:
    """Rows of a claim's serial and a user or slot, and a tick if they are shares."""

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
    """Most of it only names what was written to. A checkpoint looks up how that stands then."""

    #: Followers and followees.
    edges: list[tuple[Ints, Ints]] = field(default_factory=list)
    choosers: list[Ints] = field(default_factory=list)
    notes: set[str] = field(default_factory=set)
    forgotten: list[str] = field(default_factory=list)
    #: By serial.
    claims: dict[int, Claim] = field(default_factory=dict)
    #: Removals are applied first, so each takes back any addition of the same pair before it.
    unshared: Pairs = field(default_factory=Pairs)
    shared: Pairs = field(default_factory=Pairs)
    unsettled: Pairs = field(default_factory=Pairs)
    settled: Pairs = field(default_factory=Pairs)
    loaded: list[Ints] = field(default_factory=list)
