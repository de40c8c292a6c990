"""Shares that expose a crowd, whose followers are prebunked a slice at a time.

Settling a million users in one step, and storing that, would hold up every other exposure for most of a
second. So they *wait* in a fan-out instead. No decision can tell: before anything else concerns one of them,
they are taken out of turn, and a tick goes on only while nobody waits.

A checkpoint names the share alone. Whoever still waits then follows its sharer and is not settled, which is
how a restore finds them again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from scheduler.core.arrays import Bools, Ints
from scheduler.core.ledger.claims import Claim


@dataclass(eq=False)
class FanOut:
    claim: Claim
    sharer: int
    #: The time that its deliveries carry, and when they add to a load.
    date: int
    applied_at: int
    #: Ascending. None before `turn` waits any more.
    slots: Ints
    waits: Bools = field(init=False)
    turn: int = 0

    def __post_init__(self) -> None:
        self.waits = np.ones(len(self.slots), np.bool_)


#: Slots that have stopped waiting, and must now be prebunked in this order.
Taken: TypeAlias = list[tuple[FanOut, Ints]]


class FanOuts:
    """Oldest first."""

    def __init__(self, slice_size: int) -> None:
        self.slice_size = slice_size
        self._open: list[FanOut] = []

    def __len__(self) -> int:
        return len(self._open)

    def __iter__(self) -> Iterator[FanOut]:
        return iter(self._open)

    @property
    def waiting(self) -> int:
        """At most so many deliveries are still to come of them."""
        return sum(len(each.slots) - each.turn for each in self._open)

    def add(self, fan_out: FanOut) -> None:
        if len(fan_out.slots):
            self._open.append(fan_out)

    def take_next(self) -> Taken:
        first = self._open[0]
        rows = slice(first.turn, first.turn + self.slice_size)
        first.turn = rows.stop
        if first.turn >= len(first.slots):
            del self._open[0]
        taken = first.slots[rows][first.waits[rows]]
        first.waits[rows] = False
        return [(first, taken)]

    def take(self, slots: Ints) -> Taken:
        """These out of turn, wherever they wait. They must be distinct."""
        taken = []
        for each in self._open:
            rows = np.minimum(each.slots.searchsorted(slots), len(each.slots) - 1)
            if len(rows := rows[(each.slots[rows] == slots) & each.waits[rows]]):
                each.waits[rows] = False
                taken.append((each, each.slots[rows]))
        return taken
