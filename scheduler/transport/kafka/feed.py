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
from bisect import bisect_left
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from scheduler.transport.kafka.clients.base import Consumer
from scheduler.transport.link import Message, runs_of

#: So many messages are kept for taps that are behind.
KEPT = 50_000
#: A tap is waited for while it is no further behind than this, and has had messages within so many seconds.
_WITHIN_REACH, _STALLED_AFTER = 20 * KEPT, 2.0
_LOOK_AGAIN_AFTER = 0.01


@dataclass
class _Kept:
    """Every message of one partition from `start` up to `end`, and about how many come after those."""

    start: int
    end: int
    lag: int
    runs: deque[list[Message]] = field(default_factory=deque)

    def run_from(self, offset: int) -> list[Message]:
        place = bisect_left(self.runs, offset, key=lambda run: run[-1].offset)
        run = self.runs[place] if place < len(self.runs) else []
        return run[bisect_left(run, offset, key=lambda message: message.offset) :]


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
        self._count = 0

    @property
    def is_shared(self) -> bool:
        return len(self.taps) > 1

    def covers(self, offsets: Mapping[int, int]) -> bool:
        kept = self.kept
        return offsets.keys() == kept.keys() and all(kept[n].start <= offsets[n] <= kept[n].end for n in kept)

    def dissolve(self) -> None:
        self.changed.wait_for(lambda: not self.is_fetching)
        self.consumer, self.kept, self.in_step, self._count = None, {}, set(), 0
        self.changed.notify_all()

    def fetch(self, consumer: Consumer, wait: float, held: Collection[int]) -> None:
        """Other taps may take what is kept meanwhile."""
        self.is_fetching, ends = True, None
        self.changed.release()
        try:
            consumer.hold(held)
            runs = runs_of(consumer.poll(wait, self.topic_id))
            ends = {number: (consumer.position(number), consumer.lag(number)) for number in self.kept}
        finally:
            self.changed.acquire()
            self.is_fetching = False
            self.changed.notify_all()
            if ends is None:
                self.dissolve()
        for run in runs:
            kept = self.kept[run[0].partition]
            kept.runs.append(run)
            kept.end, self._count = run[-1].offset + 1, self._count + len(run)
        for number, kept in self.kept.items():
            kept.end, kept.lag = max(kept.end, ends[number][0]), ends[number][1]
        while self._count > KEPT:
            kept = max(self.kept.values(), key=lambda kept: sum(map(len, kept.runs)))
            run = kept.runs.popleft()
            kept.start, self._count = run[-1].offset + 1, self._count - len(run)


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

    def poll(self, wait: float, topic_id: str = "") -> list[Message]:
        if self._feed.is_shared and self._should_wait(topic_id):
            time.sleep(min(wait, _LOOK_AGAIN_AFTER))
            return []
        if self._is_alone or (messages := self._take(wait)) is None:
            messages = self._alone().poll(wait, topic_id)
            self._next.update({run[0].partition: run[-1].offset + 1 for run in runs_of(messages)})
            if self._feed.is_shared:
                self._fall_in(topic_id)
        if messages:
            self.progress, self.advanced_at = sum(self._next.values()), time.monotonic()
        return messages

    def position(self, partition: int, wait: float = 0) -> int:
        if self._is_alone:
            return self._own.position(partition, wait)
        with self._feed.changed:
            kept, offset = self._kept(partition), self._next[partition]
            is_read = kept and kept.start <= offset and not (kept.runs and kept.runs[-1][-1].offset >= offset)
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
                (0 if self._is_alone and tap in feed.in_step else KEPT * 4 // 5) < lead < _WITHIN_REACH
                for tap, lead in leads.items()
            )
        return is_ahead and sum(map(self.lag, self._next)) > KEPT

    def _kept(self, partition: int) -> _Kept | None:
        return self._feed.kept[partition] if self in self._feed.in_step else None

    def _take(self, wait: float) -> list[Message] | None:
        """None once this reader has fallen out of step."""
        feed = self._feed
        with feed.changed:
            if (messages := self._unread()) == []:
                if feed.is_fetching:
                    feed.changed.wait(wait)
                elif feed.consumer:
                    feed.fetch(feed.consumer, wait, self._held)
                messages = self._unread()
            if messages is None and self in feed.in_step:
                feed.in_step.remove(self)
                if feed.consumer is self._own:
                    feed.dissolve()
            return messages

    def _unread(self) -> list[Message] | None:
        if self not in self._feed.in_step or not self._feed.covers(self._next):
            return None
        messages = []
        for number, kept in self._feed.kept.items():
            if number not in self._held and (run := kept.run_from(self._next[number])):
                messages += run
                self._next[number] = run[-1].offset + 1
        return messages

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
