"""Lets the shards of one process fetch the input once.

Each shard reads through a `Tap`, which has a consumer of its own. While taps are at about the same offsets
they are *in step*: one consumer fetches for them all, and each takes the same runs of messages from memory.
A tap that falls too far behind goes on *alone* until it has caught up. So no shard that is up to date waits
for another. One that has a backlog itself does wait for those just behind it, who could otherwise never join.
Whatever casts doubt on the runs in memory, such as a seek or an error, sends every tap on alone.
"""

import math
import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from scheduler.transport.kafka.clients.base import Consumer
from scheduler.transport.link import POLL_SIZE
from scheduler.transport.messages import Messages

#: So many messages are kept for taps that are behind.
KEPT = 50_000
#: A tap is waited for while it is no further behind than this, and has had messages within so many seconds.
_WITHIN_REACH, _STALLED_AFTER = 20 * KEPT, 2.0
_LOOK_AGAIN_AFTER = 0.01


class _Run(NamedTuple):
    #: The offset after its last message.
    end: int
    messages: Messages


@dataclass
class _Kept:
    """Every message of one partition from `start` up to `end`, and about how many come after those."""

    start: int
    end: int
    lag: int
    runs: deque[_Run] = field(default_factory=deque)
    #: Of the messages in those.
    count: int = 0

    def run_from(self, offset: int) -> _Run | None:
        if (place := bisect_right(self.runs, offset, key=attrgetter("end"))) == len(self.runs):
            return None
        end, messages = self.runs[place]
        return _Run(end, messages[read:] if (read := messages.before(offset)) else messages)


class Feed:
    """One for each process. Its members are for its taps, and are guarded by `changed`."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.taps: set[Tap] = set()
        self.in_step: set[Tap] = set()
        #: The consumer that fetches for those in step, and whether a thread is inside it.
        self.consumer: Consumer | None = None
        self.is_fetching = False
        self.topic_id = ""
        self.kept: dict[int, _Kept] = {}

    @property
    def is_shared(self) -> bool:
        return len(self.taps) > 1

    def covers(self, offsets: Mapping[int, int]) -> bool:
        kept = self.kept
        return offsets.keys() == kept.keys() and all(kept[n].start <= offsets[n] <= kept[n].end for n in kept)

    def dissolve(self) -> None:
        self.changed.wait_for(lambda: not self.is_fetching)
        self.consumer, self.kept, self.in_step = None, {}, set()
        self.changed.notify_all()

    def fetch(self, consumer: Consumer, wait: float, size: int, held: Collection[int]) -> None:
        """Other taps may take what is kept meanwhile."""
        self.is_fetching, ends = True, None
        self.changed.release()
        try:
            consumer.hold(held)
            runs = consumer.poll(wait, self.topic_id, size)
            ends = {number: (consumer.position(number), consumer.lag(number)) for number in self.kept}
        finally:
            self.changed.acquire()
            self.is_fetching = False
            self.changed.notify_all()
            if ends is None:
                self.dissolve()
        for run in runs:
            partition, offset, *_ = run[-1]
            kept = self.kept[partition]
            kept.runs.append(_Run(offset + 1, run))
            kept.end, kept.count = offset + 1, kept.count + len(run)
        for number, kept in self.kept.items():
            kept.end, kept.lag = max(kept.end, ends[number][0]), ends[number][1]
        while sum(kept.count for kept in self.kept.values()) > KEPT:
            kept = max(self.kept.values(), key=attrgetter("count"))
            kept.start, run = kept.runs.popleft()
            kept.count -= len(run)


class Tap:
    """A `Consumer` for one thread, as its own would be."""

    def __init__(self, feed: Feed, own: Consumer) -> None:
        self._feed, self._own = feed, own
        #: By partition, the offset after the last message returned.
        self._next: dict[int, int] = {}
        self._held: Collection[int] = ()
        #: Whether `_own` stands at `_next`, and is ours alone.
        self._is_alone = True
        #: The sum of `_next`, and when messages last moved it.
        self.progress, self.advanced_at = 0, -math.inf
        with feed.changed:
            feed.taps.add(self)

    def starts(self, partitions: Iterable[int]) -> dict[int, int]:
        return self._reclaimed().starts(partitions)

    def ends(self, partitions: Iterable[int]) -> dict[int, int]:
        return self._reclaimed().ends(partitions)

    def assign(self, offsets: Mapping[int, int]) -> None:
        if offsets:
            self._reclaimed().assign(offsets)
            self._next.update(offsets)

    def hold(self, partitions: Collection[int]) -> None:
        self._held = partitions
        if self._is_alone:
            self._own.hold(partitions)

    def poll(self, wait: float, topic_id: str = "", size: int = POLL_SIZE) -> list[Messages]:
        if self._feed.is_shared and self._should_wait(topic_id):
            time.sleep(min(wait, _LOOK_AGAIN_AFTER))
            return []
        if self._is_alone or (runs := self._take(wait, size)) is None:
            runs = self._alone().poll(wait, topic_id, size)
            self._next.update({last.partition: last.offset + 1 for last in (run[-1] for run in runs)})
            if self._feed.is_shared:
                self._fall_in(topic_id)
        if runs:
            self.progress, self.advanced_at = sum(self._next.values()), time.monotonic()
        return runs

    def position(self, partition: int, wait: float = 0) -> int:
        if self._is_alone:
            return self._own.position(partition, wait)
        with self._feed.changed:
            kept, offset = self._kept(partition), self._next[partition]
            is_read = kept and kept.start <= offset and not (kept.runs and kept.runs[-1].end > offset)
            return kept.end if kept and is_read else offset

    def lag(self, partition: int) -> int:
        if self._is_alone:
            return self._own.lag(partition)
        with self._feed.changed:
            kept = self._kept(partition)
            return kept.lag + kept.end - self.position(partition) if kept else 0

    def close(self) -> None:
        feed = self._feed
        with feed.changed:
            feed.taps.discard(self)
            feed.dissolve()
        self._own.close()

    def _should_wait(self, topic_id: str) -> bool:
        """Whether it has a backlog, and reading on would keep it from sharing the work with others."""
        feed, since = self._feed, time.monotonic() - _STALLED_AFTER
        if self._is_alone and feed.consumer:
            self._fall_in(topic_id)
        with feed.changed:
            leads = {tap: self.progress - tap.progress for tap in feed.taps if tap.advanced_at > since}
            is_ahead = any(
                (0 if self._is_alone and tap in feed.in_step else KEPT * 2 // 3) < lead < _WITHIN_REACH
                for tap, lead in leads.items()
            )
        return is_ahead and sum(map(self.lag, self._next)) > KEPT

    def _kept(self, partition: int) -> _Kept | None:
        return self._feed.kept[partition] if self in self._feed.in_step else None

    def _take(self, wait: float, size: int) -> list[Messages] | None:
        """None once this reader has fallen out of step."""
        feed = self._feed
        with feed.changed:
            if (runs := self._unread()) == []:
                if feed.is_fetching:
                    feed.changed.wait(wait)
                elif feed.consumer:
                    feed.fetch(feed.consumer, wait, size, self._held)
                runs = self._unread()
            if runs is None and self in feed.in_step:
                feed.in_step.remove(self)
                if feed.consumer is self._own:
                    feed.dissolve()
            return runs

    def _unread(self) -> list[Messages] | None:
        if self not in self._feed.in_step or not self._feed.covers(self._next):
            return None
        runs = []
        for number, kept in self._feed.kept.items():
            if number not in self._held and (run := kept.run_from(self._next[number])):
                runs.append(run.messages)
                self._next[number] = run.end
        return runs

    def _fall_in(self, topic_id: str) -> None:
        feed = self._feed
        with feed.changed:
            if not feed.consumer:
                feed.consumer, feed.topic_id = self._own, topic_id
                feed.kept = {n: _Kept(offset, offset, self._own.lag(n)) for n, offset in self._next.items()}
            elif feed.topic_id == topic_id and feed.covers(self._next):
                self._own.hold(self._next.keys())
            else:
                return
            feed.in_step.add(self)
            self._is_alone = False

    def _alone(self) -> Consumer:
        if not self._is_alone:
            self._own.assign(self._next)
            self._own.hold(self._held)
            self._is_alone = True
        return self._own

    def _reclaimed(self) -> Consumer:
        with self._feed.changed:
            self._feed.dissolve()
        return self._alone()
