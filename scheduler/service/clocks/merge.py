"""One order for the messages of several partitions.

Each partition has a lane, where its messages wait in the order of their offsets. A message stands at its
own time, or at the latest time before it in its lane if that is later. So what has been released is always
a prefix of each lane, which one offset describes, and the order does not depend on how polls fell.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Longs
from scheduler.core.units import FOREVER, NEVER
from scheduler.formats.state.checkpoints import Cursor
from scheduler.service.clocks.entries import MARK, RANK, Entries
from scheduler.transport.link import POLL_SIZE

#: A lane this long is not read while it waits for another.
_LONG = 20 * POLL_SIZE


class Lane:
    def __init__(self, cursor: Cursor | None) -> None:
        #: As of the last message released. None if there has never been one.
        self.cursor = cursor
        #: What waits, in the parts in which it came; and how many entries that is.
        self.parts: deque[Entries] = deque()
        self.count = 0
        #: As of the last message added.
        self.reached = cursor.reached if cursor else NEVER
        self.promised = cursor.promised if cursor else NEVER
        self.marked = cursor is not None and cursor.marks == "open"
        #: How many late events have come since the lane reached its time.
        self._late = 0

    @property
    def complete(self) -> int:
        """The time up to which this lane will get nothing more, if its producer keeps to time order."""
        return max(self.reached - 1, self.promised)

    def at(self, place: int) -> int:
        """Where the entry that has so many before it stands; `FOREVER` if there is none."""
        for part in self.parts:
            if place < len(part):
                return int(part.at[place])
            place -= len(part)
        return FOREVER

    def add(self, entries: Entries, times: Longs, *, ties: bool) -> Entries:
        """With `ties`, events at one time go by user and claim, but none passes a late event of its lane."""
        reached = np.maximum.accumulate(np.append(self.reached, times))
        ranks = np.empty(len(entries), RANK)
        ranks["at"], is_late = reached[1:], times < reached[1:]
        late = self._late + np.cumsum(is_late & entries.is_event)
        ranks["late"] = late - np.maximum.accumulate(np.where(reached[1:] > reached[:-1], late, 0))
        ranks["tied"] = ties and entries.is_event & ~is_late
        self.reached, self._late = int(reached[-1]), int(ranks["late"][-1])
        for mark in entries.others[entries.rows_of(MARK)]:
            self.promised, self.marked = max(self.promised, mark.time), not mark.end
        self.parts.append(entries := replace(entries, ranks=ranks))
        self.count += len(entries)
        return entries

    def release(self, until: int) -> list[Entries]:
        released = []
        while self.parts and self.parts[0].at[0] <= until:
            part = self.parts.popleft()
            if part.at[-1] > until:
                count = int(part.at.searchsorted(until, "right"))
                self.parts.appendleft(part[count:])
                part = part[:count]
            self._move_cursor(part)
            self.count -= len(part)
            released.append(part)
        return released

    def _move_cursor(self, released: Entries) -> None:
        self.cursor = cursor = self.cursor or Cursor(0)
        last = released.messages[-1]
        cursor.offset, cursor.epoch, cursor.topic_id = last.offset + 1, last.epoch, last.topic_id
        cursor.reached = int(released.at[-1])
        for mark in released.others[released.rows_of(MARK)]:
            cursor.promised, cursor.marks = max(cursor.promised, mark.time), "ended" if mark.end else "open"
        if cursor.marks == "ended" and released.events.kinds[-1] != MARK:
            cursor.marks = "none"


class Merge:
    def __init__(self, partitions: Iterable[int], cursors: Mapping[int, Cursor]) -> None:
        self.lanes = {partition: Lane(cursors.get(partition)) for partition in partitions}

    def __len__(self) -> int:
        return sum(lane.count for lane in self.lanes.values())

    @property
    def cursors(self) -> dict[int, Cursor]:
        return {partition: lane.cursor for partition, lane in self.lanes.items() if lane.cursor}

    def release(self, until: int, most: int = POLL_SIZE) -> Entries:
        """What stands at or before `until`, in order: about `most` of a lane at most, cut between times."""
        until = min(until, *(lane.at(most) for lane in self.lanes.values()))
        return Entries.join([part for lane in self.lanes.values() for part in lane.release(until)]).in_order()

    def far_ahead(self) -> list[int]:
        """The partitions to stop reading for now. One that needs more to complete a time is never here."""
        return [
            number for number, lane in self.lanes.items() if lane.count > _LONG and lane.at(0) < lane.reached
        ]
