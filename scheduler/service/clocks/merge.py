"""One order for the messages of several partitions.

Each partition has a lane, where its messages wait in the order of their offsets. A message stands at its
own time, or at the latest time before it in its lane if that is later. So what has been released is always
a prefix of each lane, which one offset describes, and the order does not depend on how polls fell.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import NamedTuple, TypeAlias

from scheduler.core.errors import InputError
from scheduler.core.events import Event
from scheduler.core.units import NEVER
from scheduler.formats.messages.fields import LinkShare, Mark
from scheduler.formats.state.checkpoints import Cursor
from scheduler.transport.link import POLL_SIZE, Message

#: A lane this long is not read while it waits for another.
_LONG = 20 * POLL_SIZE

Decoded: TypeAlias = Event | LinkShare | Mark | InputError


class Entry(NamedTuple):
    at: int
    #: The sort key: `at`, and whatever breaks ties.
    rank: tuple[object, ...]
    event: Decoded
    message: Message


class Lane:
    def __init__(self, cursor: Cursor | None) -> None:
        #: As of the last message released. None if there has never been one.
        self.cursor = cursor
        self.entries: deque[Entry] = deque()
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

    def add(self, message: Message, event: Decoded, time: int, tie: tuple[str, ...] = ()) -> None:
        """Messages with equal times go in the order of `tie`, but none passes a late event of its lane."""
        if time > self.reached:
            self.reached, self._late = time, 0
        elif time < self.reached:
            self._late += not isinstance(event, InputError | Mark)
            tie = ()
        self.entries.append(Entry(self.reached, (self.reached, self._late, tie), event, message))

    def add_mark(self, message: Message, mark: Mark) -> None:
        self.add(message, mark, mark.time)
        self.promised = max(self.promised, mark.time)
        self.marked = not mark.end

    def release(self, until: int) -> list[Entry]:
        released = []
        while self.entries and self.entries[0].at <= until:
            released.append(self.entries.popleft())
        if released:
            self.cursor = cursor = self.cursor or Cursor(0)
            last = released[-1].message
            cursor.offset, cursor.epoch, cursor.topic_id = last.offset + 1, last.epoch, last.topic_id
            cursor.reached = released[-1].at
            for entry in released:
                if isinstance(entry.event, Mark):
                    cursor.promised = max(cursor.promised, entry.event.time)
                    cursor.marks = "ended" if entry.event.end else "open"
                elif cursor.marks == "ended":
                    cursor.marks = "none"
        return released


class Merge:
    def __init__(self, partitions: Iterable[int], cursors: Mapping[int, Cursor]) -> None:
        self.lanes = {partition: Lane(cursors.get(partition)) for partition in partitions}

    def __len__(self) -> int:
        return sum(len(lane.entries) for lane in self.lanes.values())

    @property
    def cursors(self) -> dict[int, Cursor]:
        return {partition: lane.cursor for partition, lane in self.lanes.items() if lane.cursor}

    def release(self, until: int) -> list[Entry]:
        """What stands at or before `until`, in order. A long wait is let out in parts, cut between times."""
        for lane in self.lanes.values():
            if len(lane.entries) > POLL_SIZE:
                until = min(until, lane.entries[POLL_SIZE].at)
        released = [entry for lane in self.lanes.values() for entry in lane.release(until)]
        released.sort(key=attrgetter("rank"))
        return released

    def far_ahead(self) -> list[int]:
        """The partitions to stop reading for now. One that needs more to complete a time is never here."""
        return [
            partition
            for partition, lane in self.lanes.items()
            if len(lane.entries) > _LONG and lane.entries[0].at < lane.reached
        ]
