"""Deliveries that are decided and not yet sent.

One share can expose a million users, which is too many for one transaction. What does not fit waits in a
queue that is part of the shard's state, so it is sent exactly once too, a slice to each transaction.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np

from scheduler.core.arrays import Bools, distinct
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.service.shard.pace import Pace

#: Each so many characters of content count as one delivery more against `Pace.most`.
_CHARACTERS = 1_000
#: A share that exposes more users than this goes to the back of the queue, so that it delays no other.
_CROWD = 2_000
#: No input is read while the queue is longer than this.
FULL = 5_000_000


class Outbox:
    def __init__(self, *, in_order: bool) -> None:
        """Unless `in_order`, the exposures of ordinary shares overtake the queue."""
        self._in_order = in_order
        self._fresh: list[Deliveries] = []
        self._queued: deque[Deliveries] = deque()
        self.fresh = self.owed = 0
        #: How many deliveries have joined the queue since the last checkpoint.
        self._unsaved = 0
        #: How many places the queue had in the last transaction.
        self._places = 1

    def __len__(self) -> int:
        return self.fresh + self.owed

    @property
    def has_room(self) -> bool:
        return self.owed == 0 if self._in_order else self.owed < FULL

    @property
    def runs_short(self) -> bool:
        """Whether it is time to decide more of what can wait.

        A user who is settled gets no prebunk for an exposure, so theirs should not stand in a long queue.
        """
        return self.has_room if self._in_order else len(self) < self._places

    def add(self, deliveries: Deliveries) -> None:
        if len(deliveries):
            self._fresh.append(deliveries)
            self.fresh += len(deliveries)

    def take(self, pace: Pace, *, hold: bool = False) -> list[Deliveries]:
        """The deliveries of one transaction. Whatever else was added joins the queue.

        With `hold`, the queue stands still unless it is full.
        """
        urgent, early = [], 0
        if self._fresh:
            fresh = Deliveries.join(self._fresh)
            self._fresh, self.fresh = [], 0
            if not self._in_order:
                first = _urgent(fresh, pace)
                urgent, fresh = [fresh[first]], fresh[~first]
                # These come with the traffic, so each brings its own place.
                early = int(np.count_nonzero(fresh.rows["reason"] == Reason.EARLY))
            self.enqueue(fresh)
        has_exposures = any(part.rows["reason"][-1] == Reason.EXPOSED for part in self._queued)
        self._places = pace.places(
            urgent=sum(map(len, urgent)), queued=self.owed, has_exposures=has_exposures
        )
        count = pace.most if self._in_order else self._places + early
        if hold and self.has_room:
            count = 0
        elif self._queued:
            count = min(count, _most(self._queued[0], pace))
        return [part for part in (*urgent, *self._pop(count)) if len(part)]

    def checkpoint(self) -> list[Deliveries]:
        """The end of the queue that is new since the last call. Call it right after `take`."""
        wanted = min(self._unsaved, self.owed)
        self._unsaved = 0
        parts = []
        for part in reversed(self._queued):
            if wanted <= 0:
                break
            parts.append(part[-wanted:])
            wanted -= len(part)
        return parts[::-1]

    def restore(self, queued: Iterable[Deliveries], owed: int) -> None:
        """Take in one checkpoint."""
        for part in queued:
            self.enqueue(part)
        self._pop(self.owed - owed)
        self._unsaved = 0

    def drain(self) -> list[Deliveries]:
        """Everything, oldest first."""
        fresh, self._fresh, self.fresh = self._fresh, [], 0
        return [*self._pop(self.owed), *fresh]

    def enqueue(self, deliveries: Deliveries) -> None:
        """Add to the back of the queue. They may come from any engine."""
        if len(deliveries):
            self._queued.append(deliveries)
            self.owed += len(deliveries)
            self._unsaved += len(deliveries)

    def _pop(self, count: int) -> list[Deliveries]:
        parts = []
        while count > 0 and self._queued:
            part = self._queued.popleft()
            if len(part) > count:
                self._queued.appendleft(part[count:])
                part = part[:count]
            parts.append(part)
            count -= len(part)
            self.owed -= len(part)
        return parts


def _urgent(deliveries: Deliveries, pace: Pace) -> Bools:
    rows = deliveries.rows
    urgent: Bools = rows["reason"] == Reason.EXPOSED
    if len(rows) > _CROWD:
        sharers = rows["followee"][urgent]
        ordered = np.sort(sharers)
        crowded = distinct(ordered[_CROWD:][ordered[_CROWD:] == ordered[:-_CROWD]])
        urgent[urgent.copy()] = ~np.isin(sharers, crowded)
        urgent[np.flatnonzero(urgent)[_most(deliveries, pace) :]] = False
    return urgent


def _most(deliveries: Deliveries, pace: Pace) -> int:
    contents = {subject.content for subject in deliveries.subjects if subject.content}
    longest = max((len(f"{content.title}{content.text}{content.link}") for content in contents), default=0)
    return pace.most // (1 + longest // _CHARACTERS)
