"""Deferred *fan-outs*: a very large account's share, whose followers are prebunked a batch at a time.

Prebunking a million users in one step, and storing that, would delay every other exposure by most of a
second. So their slots (indices of this shard's guarded users) wait in a queue. That changes no decision: a
user leaves the queue early before any other event affects them, and a tick runs only while it is empty.

A checkpoint stores only the share. A restore finds the waiting users again: they are the sharer's followers
who have neither had the prebunk nor shared the claim.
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
    #: The timestamp that the deliveries carry, the engine's time when it applied the share, and when the
    #: share was made.
    date: int
    applied_at: int
    posted: int
    #: The followers' slots, ascending, and whether each is still waiting.
    slots: Ints
    is_waiting: Bools = field(init=False)
    #: The index in `slots` at which the next batch starts.
    cursor: int = 0

    def __post_init__(self) -> None:
        self.is_waiting = np.ones(len(self.slots), np.bool_)


#: Slots taken out of the queue, with the fan-out that each waited in. Prebunk them now, in this order.
Taken: TypeAlias = list[tuple[FanOut, Ints]]


class FanOuts:
    """The queue of unfinished fan-outs, oldest first."""

    def __init__(self, slice_size: int) -> None:
        self.slice_size = slice_size
        self._queue: list[FanOut] = []

    def __len__(self) -> int:
        return len(self._queue)

    def __iter__(self) -> Iterator[FanOut]:
        return iter(self._queue)

    @property
    def waiting(self) -> int:
        """An upper bound on the deliveries still to come from the queue."""
        return sum(len(each.slots) - each.cursor for each in self._queue)

    def add(self, fan_out: FanOut) -> None:
        if len(fan_out.slots):
            self._queue.append(fan_out)

    def take_next(self) -> Taken:
        """Take the oldest fan-out's next `slice_size` slots, except any that were taken early."""
        first = self._queue[0]
        rows = slice(first.cursor, first.cursor + self.slice_size)
        first.cursor = rows.stop
        if first.cursor >= len(first.slots):
            del self._queue[0]
        taken = first.slots[rows][first.is_waiting[rows]]
        first.is_waiting[rows] = False
        return [(first, taken)]

    def take(self, slots: Ints) -> Taken:
        """Take these distinct slots out of every fan-out in which they are waiting."""
        taken = []
        for each in self._queue:
            rows = np.minimum(each.slots.searchsorted(slots), len(each.slots) - 1)
            if len(rows := rows[(each.slots[rows] == slots) & each.is_waiting[rows]]):
                each.is_waiting[rows] = False
                taken.append((each, each.slots[rows]))
        return taken
