"""Whether a partition has nothing to say, told from where it ended a while ago and where it ends now.

A poll that returns nothing proves nothing: the broker may be down, or this process may have been paused.
"""

import time
from collections import deque
from collections.abc import Mapping

from scheduler.transport.link import Source


class IdlePartitions:
    def __init__(self, source: Source, every: float, memory: float) -> None:
        """Ask `source` for its ends `every` so many seconds, and remember them for `memory` seconds."""
        self._source = source
        self._every, self._memory = every, memory
        self._history: deque[tuple[float, Mapping[int, int]]] = deque()
        self._positions: Mapping[int, int] = {}
        self._due = 0.0

    def update(self) -> None:
        asked = time.monotonic()
        if asked < self._due:
            return
        ends = self._source.ends()
        self._due = time.monotonic() + self._every
        if ends is None:
            # Nobody could write while the broker was away, so that time is not silence.
            self._history.clear()
            return
        self._positions = self._source.positions()
        self._history.append((asked, ends))
        while len(self._history) > 1 and self._history[1][0] <= asked - self._memory:
            self._history.popleft()

    def end_before(self, partition: int, seconds: float) -> int | None:
        """Where the partition ended at least `seconds` before the latest ends, if we were watching."""
        for asked, ends in reversed(self._history):
            if asked <= self._history[-1][0] - seconds:
                return ends[partition]
        return None

    def has_read(self, partition: int, end: int) -> bool:
        return self._positions[partition] >= end

    def silent(self, partition: int, seconds: float) -> bool:
        """It has been read to its end, and nothing has been added for `seconds`."""
        end = self.end_before(partition, seconds)
        return end is not None and end == self._history[-1][1][partition] and self.has_read(partition, end)

    def saw(self, partition: int, offset: int) -> None:
        """A message has been read, which may be newer than the latest ends."""
        if self._history:
            asked, ends = self._history[-1]
            if offset >= ends[partition]:
                self._history[-1] = asked, {**ends, partition: offset + 1}
