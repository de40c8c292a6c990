"""Merges the input's partitions into one order, by event time.

Each partition has a buffer, where its messages wait in offset order. A message's *merge time* is its event
time (on the wall clock, no later than its timestamp), raised to the previous message's merge time. An event
whose time was raised is *late*. Messages are *released*, to be applied, by merge time. So what has been
released is a prefix of each partition, which one offset describes, however the polls were batched.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Longs
from scheduler.core.units import FOREVER, NEVER
from scheduler.formats.state.checkpoints import Cursor
from scheduler.service.clocks.entries import MARK, RANK, Entries
from scheduler.transport.interfaces import POLL_BYTES, POLL_SIZE

#: Backpressure: a partition with more messages than this in its buffer, or over `POLL_BYTES`, is paused.
_PAUSE_ABOVE = 20 * POLL_SIZE
#: Messages of one time are released together, unless they take more bytes than this and are large on average.
_SPLIT_TIES_ABOVE, _LARGE_MESSAGE_BYTES = 4 * POLL_BYTES, 4096


class PartitionBuffer:
    def __init__(self, cursor: Cursor | None) -> None:
        #: The position after the last message released. None if no message has ever been released.
        self.cursor = cursor
        self.batches: deque[Entries] = deque()
        self.count = self.nbytes = 0
        #: The merge time of the last message added.
        self.max_time = cursor.reached if cursor else NEVER
        #: The time of the latest mark, which is a watermark that the producer wrote.
        self.mark_time = cursor.promised if cursor else NEVER
        self.expects_marks = cursor is not None and cursor.marks == "open"
        self._late_since_max_time_rose = 0

    @property
    def watermark(self) -> int:
        """No more events at or before this time will come, if the producer keeps to time order."""
        return max(self.max_time - (0 if self._splits_ties else 1), self.mark_time)

    @property
    def is_full(self) -> bool:
        """False while all messages have one time, because only reading on releases them."""
        is_large = self.count > _PAUSE_ABOVE or self.nbytes > POLL_BYTES
        return is_large and (self.time_at(0) < self.max_time or self._splits_ties)

    @property
    def _splits_ties(self) -> bool:
        """Undecodable messages take the time of the one before, so a flood of them would stay buffered."""
        is_large = self.nbytes > max(_SPLIT_TIES_ABOVE, _LARGE_MESSAGE_BYTES * self.count)
        return is_large and self.time_at(0) == self.max_time

    def time_at(self, index: int) -> int:
        """The merge time of the buffered entry at this index, or `FOREVER` if there is none."""
        for batch in self.batches:
            if index < len(batch):
                return int(batch.merge_times[index])
            index -= len(batch)
        return FOREVER

    def add(self, entries: Entries, times: Longs, *, sort_ties: bool) -> Entries:
        """Buffer `entries`, whose event times are `times`. Returns them with their sort keys set."""
        reached = np.maximum.accumulate(np.append(self.max_time, times))
        ranks = np.empty(len(entries), RANK)
        ranks["at"], is_late = reached[1:], times < reached[1:]
        late = self._late_since_max_time_rose + np.cumsum(is_late & entries.is_event)
        ranks["late"] = late - np.maximum.accumulate(np.where(reached[1:] > reached[:-1], late, 0))
        # With `sort_ties`, events at the same time sort by user and claim, but none overtakes a late event.
        ranks["tied"] = sort_ties and entries.is_event & ~is_late
        self.max_time, self._late_since_max_time_rose = int(reached[-1]), int(ranks["late"][-1])
        for mark in entries.others[entries.rows_of(MARK)]:
            self.mark_time, self.expects_marks = max(self.mark_time, mark.time), not mark.end
        self.batches.append(entries := replace(entries, ranks=ranks))
        self.count += len(entries)
        self.nbytes += entries.messages.nbytes
        return entries

    def release(self, until: int) -> list[Entries]:
        """Remove and return the messages with a merge time up to `until`, and move the cursor past them."""
        released = []
        while self.batches and self.batches[0].merge_times[0] <= until:
            batch = self.batches.popleft()
            if batch.merge_times[-1] > until:
                count = int(batch.merge_times.searchsorted(until, "right"))
                self.batches.appendleft(batch[count:])
                batch = batch[:count]
            self._move_cursor(batch)
            self.count -= len(batch)
            self.nbytes -= batch.messages.nbytes
            released.append(batch)
        return released

    def _move_cursor(self, released: Entries) -> None:
        self.cursor = cursor = self.cursor or Cursor(0)
        last = released.messages[-1]
        cursor.offset, cursor.epoch, cursor.topic_id = last.offset + 1, last.epoch, last.topic_id
        cursor.reached = int(released.merge_times[-1])
        for mark in released.others[released.rows_of(MARK)]:
            cursor.promised, cursor.marks = max(cursor.promised, mark.time), "ended" if mark.end else "open"
        if cursor.marks == "ended" and released.events.kinds[-1] != MARK:
            cursor.marks = "none"


class Merge:
    def __init__(self, partitions: Iterable[int], cursors: Mapping[int, Cursor]) -> None:
        self.buffers = {partition: PartitionBuffer(cursors.get(partition)) for partition in partitions}

    def __len__(self) -> int:
        return sum(buffer.count for buffer in self.buffers.values())

    @property
    def cursors(self) -> dict[int, Cursor]:
        return {partition: buffer.cursor for partition, buffer in self.buffers.items() if buffer.cursor}

    def release(self, until: int, most: int = POLL_SIZE) -> Entries:
        """Remove the messages with a merge time up to `until` from all buffers, and return them sorted."""
        # Stop sooner if a partition would give over `most` messages, but never split those of one merge time.
        until = min(until, *(buffer.time_at(most) for buffer in self.buffers.values()))
        released = [batch for buffer in self.buffers.values() for batch in buffer.release(until)]
        return Entries.join(released).in_order()

    def partitions_to_pause(self) -> list[int]:
        return [number for number, buffer in self.buffers.items() if buffer.is_full]
