"""Deliveries that are decided and not yet sent.

One share can expose a million users, which is too many for one transaction. What does not fit waits in a
queue that is part of the shard's stored state, so it is sent exactly once too, some in each transaction.
"""

from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from scheduler.core.arrays import Bools, distinct
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.limits import Limits

#: A delivery counts as one more against a commit's size for each 1,000 characters of its content.
_CHARACTERS_PER_DELIVERY = 1_000
#: The queued deliveries that a commit takes for each urgent one, on top of `queue_slice`: normally, and
#: once the backlog is old. Heavy traffic makes commits rare, and would otherwise starve the queue.
_QUEUE_RATIO, _OLD_QUEUE_RATIO = 0.5, 2.0


class Outbox:
    """Sends deliveries in the order in which they were decided."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._fresh: list[Deliveries] = []
        self._queue: deque[Deliveries] = deque()
        #: The number of deliveries added since the last `take`.
        self.fresh = 0
        #: The number of deliveries in the queue.
        self.owed = 0
        #: The number of deliveries that have joined the queue since the last checkpoint.
        self._unsaved = 0

    def __len__(self) -> int:
        return self.fresh + self.owed

    @property
    def has_room(self) -> bool:
        """Backpressure: input is read only while this is true."""
        return self.owed == 0

    @property
    def needs_more(self) -> bool:
        """True if the engine should go on with work that can wait: ticks, and large accounts' followers."""
        return self.has_room

    def add(self, deliveries: Deliveries) -> None:
        if len(deliveries):
            self._fresh.append(deliveries)
            self.fresh += len(deliveries)

    def take(self, *, backlog_is_old: bool = False) -> list[Deliveries]:
        """Remove one transaction's deliveries, and queue the rest. Only `PriorityOutbox` uses the flag."""
        if fresh := self._take_fresh():
            self.enqueue(fresh)
        return self._pop(self._commit_size(self._queue[0])) if self._queue else []

    def checkpoint(self) -> list[Deliveries]:
        """The deliveries queued since the last checkpoint and still unsent. Call this right after `take`."""
        wanted = min(self._unsaved, self.owed)
        self._unsaved = 0
        parts = []
        for part in reversed(self._queue):
            if wanted <= 0:
                break
            parts.append(part[-wanted:])
            wanted -= len(part)
        return parts[::-1]

    def restore(self, queued: Iterable[Deliveries], owed: int) -> None:
        """Apply one checkpoint: append what it queued, then drop all but the last `owed` as sent."""
        for part in queued:
            self.enqueue(part)
        self._pop(self.owed - owed)
        self._unsaved = 0

    def amend(self, change: Callable[[Deliveries], Deliveries]) -> None:
        """Pass all unsent deliveries through `change`. A queue that changes is stored again, whole."""
        if fresh := self._take_fresh():
            self.add(change(fresh))
        amended = list(map(change, self._queue))
        if any(new is not old for new, old in zip(amended, self._queue, strict=True)):
            self._queue = deque(filter(None, amended))
            self.owed = self._unsaved = sum(map(len, amended))

    def unsent(self) -> list[Deliveries]:
        return [*self._queue, *self._fresh]

    def drain(self) -> list[Deliveries]:
        return [*self._pop(self.owed), *filter(None, [self._take_fresh()])]

    def enqueue(self, deliveries: Deliveries) -> None:
        """Add deliveries to the back of the queue. They may come from another engine."""
        if len(deliveries):
            self._queue.append(deliveries)
            self.owed += len(deliveries)
            self._unsaved += len(deliveries)

    def _take_fresh(self) -> Deliveries | None:
        parts, self._fresh, self.fresh = self._fresh, [], 0
        return Deliveries.join(parts) if parts else None

    def _pop(self, count: int) -> list[Deliveries]:
        parts = []
        while count > 0 and self._queue:
            part = self._queue.popleft()
            if len(part) > count:
                self._queue.appendleft(part[count:])
                part = part[:count]
            parts.append(part)
            count -= len(part)
            self.owed -= len(part)
        return parts

    def _commit_size(self, deliveries: Deliveries) -> int:
        """How many deliveries like these fit in a commit. Long content makes it fewer."""
        contents = {subject.content for subject in deliveries.subjects if subject.content}
        longest = max((len(f"{each.title}{each.text}{each.link}") for each in contents), default=0)
        return max(self._limits.deliveries_per_commit // (1 + longest // _CHARACTERS_PER_DELIVERY), 1)


class PriorityOutbox(Outbox):
    """Lets *urgent* deliveries overtake the queue: those to users just exposed, unless by a large account."""

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        #: The number of queued deliveries that the last commit had room for.
        self._queue_room = limits.queue_slice

    @property
    def has_room(self) -> bool:
        return self.owed < self._limits.max_owed

    @property
    def needs_more(self) -> bool:
        """True if the queue cannot fill the next commit."""
        # The queue is kept short because a user with a queued prebunk gets no urgent one when exposed.
        return len(self) < self._queue_room

    def take(self, *, backlog_is_old: bool = False) -> list[Deliveries]:
        """Remove the urgent deliveries and some queued ones."""
        urgent, early = [], 0
        if fresh := self._take_fresh():
            is_urgent = self._is_urgent(fresh)
            urgent = [fresh[is_urgent]] if is_urgent.any() else []
            # The `early` policy's deliveries come at the rate of the input, so each adds room for itself.
            early = int(np.count_nonzero(fresh.rows["reason"] == Reason.EARLY))
            self.enqueue(fresh[~is_urgent])
        ratio = _OLD_QUEUE_RATIO if backlog_is_old else _QUEUE_RATIO
        self._queue_room = self._limits.queue_slice + int(ratio * sum(map(len, urgent)))
        if not self._queue:
            return urgent
        # A full queue has stopped the input, so there is no new exposure for a large commit to delay.
        count = self._queue_room + early if self.has_room else self.owed
        return urgent + self._pop(min(count, self._commit_size(self._queue[0])))

    def _is_urgent(self, deliveries: Deliveries) -> Bools:
        """Flags the exposures, up to a commit's worth, whose sharer caused at most `low_priority_fan_out`."""
        rows, limit = deliveries.rows, self._limits.low_priority_fan_out
        urgent: Bools = rows["reason"] == Reason.EXPOSED
        if len(rows) > limit:
            sharers = rows["followee"][urgent]
            ordered = np.sort(sharers)
            over_limit = distinct(ordered[limit:][ordered[limit:] == ordered[:-limit]])
            urgent[urgent.copy()] = ~np.isin(sharers, over_limit)
            urgent[np.flatnonzero(urgent)[self._commit_size(deliveries) :]] = False
        return urgent
