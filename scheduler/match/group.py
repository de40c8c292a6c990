"""A live `match` on Kafka: one member of a consumer group, which shares out the partitions of the posts.

A partition's progress is stored only once Kafka has the shares that it stands for. So a crash or a rebalance
may repeat a share, which the daemon ignores, and never loses one.
"""

import logging
import time
from concurrent import futures
from contextlib import ExitStack, closing
from copy import copy
from threading import Event

from scheduler.core.errors import InputError
from scheduler.formats.state.checkpoints import Cursor
from scheduler.match.announcer import announce
from scheduler.match.live import Live, LiveMatcher
from scheduler.match.look_back import look_back
from scheduler.match.topics import PARTITION, Progress, Stored, Topics
from scheduler.threads import in_thread
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS
from scheduler.transport.kafka.clients.base import ClusterError, TopicPartition
from scheduler.transport.kafka.cluster import ensure_topic
from scheduler.transport.kafka.membership import Membership
from scheduler.transport.kafka.source import KafkaSource
from scheduler.transport.kafka.watch import ClusterWatch

log = logging.getLogger(__name__)

#: In seconds: the longest wait for a post, the time between two saves, and the wait for a thread to end.
_WAIT, _SAVE_EVERY, _STOP_WITHIN = 0.05, 0.5, 10.0


def match_topics(live: Live, topics: Topics, session_timeout: float) -> None:
    cluster, names = topics.cluster, (topics.posts, topics.events, topics.reviews)
    ensure_topic(cluster, topics.posts)
    ensure_topic(cluster, topics.events)
    configs = ensure_topic(cluster, topics.reviews, 1, TOPIC_CONFIGS).configs
    if configs.get("cleanup.policy", "compact") != "compact":
        raise InputError(f"{topics.reviews} needs cleanup.policy=compact, or reviews would be sent again")
    with (
        closing(ClusterWatch(cluster, names, topics.group)) as watch,
        closing(_Member(topics, session_timeout)) as member,
    ):
        while not live.stop.is_set():
            owned = member.partitions()
            # A member that has no partition is a spare, and is ready.
            problem = watch.problem() or (None if owned == frozenset() else "joining the group")
            live.health.set_ready(not problem, problem or "")
            live.health.heartbeat()
            try:
                if owned:
                    with ExitStack() as cleanup:
                        _Session(live, topics, owned, cleanup).run(member, watch)
                else:
                    live.stop.wait(_WAIT)
            except ClusterError as error:
                log.warning("Starting again from what is stored: %s", error)
                live.stop.wait(1)


class _Member:
    """Takes part in the group from a thread of its own. With only brief polls, a rebalance may never end."""

    def __init__(self, topics: Topics, session_timeout: float) -> None:
        #: By partition, the offset to show in Kafka's tools.
        self.offsets: dict[int, int] = {}
        self._owned: frozenset[int] | None = None
        self._closed = Event()
        self._thread = in_thread("member", lambda: self._take_part(topics, session_timeout))

    def partitions(self) -> frozenset[int] | None:
        """None while we are not in the group."""
        if self._thread.done():
            self._thread.result()  # Until `close`, it ends only by an error.
        return self._owned

    def close(self) -> None:
        self._closed.set()
        futures.wait([self._thread], _STOP_WITHIN)

    def _take_part(self, topics: Topics, session_timeout: float) -> None:
        with closing(Membership(topics.cluster, topics.group, topics.posts, session_timeout)) as membership:
            while not self._closed.is_set():
                self._owned = owned = membership.poll(_SAVE_EVERY)
                membership.report_offsets(
                    topics.posts, {p: at for p, at in self.offsets.items() if p in (owned or ())}
                )


class _Session:
    """The work on one set of partitions, until the set changes or Kafka fails."""

    def __init__(self, live: Live, topics: Topics, owned: frozenset[int], cleanup: ExitStack) -> None:
        self._live, self._topics, self._owned = live, topics, owned
        self._matcher = matcher = LiveMatcher(live)
        self._has_read_catalogue, self._announcer = Event(), None
        if 0 in owned:
            stop = Event()
            self._announcer = in_thread(
                "announcer", lambda: announce(live, topics, self._has_read_catalogue, stop)
            )
            cleanup.callback(futures.wait, [self._announcer], _STOP_WITHIN)
            cleanup.callback(stop.set)
        reviews, self._posts = (
            cleanup.enter_context(closing(KafkaSource(topics.cluster, name, live.metrics)))
            for name in (topics.reviews, topics.posts)
        )
        self._producer = cleanup.enter_context(closing(topics.cluster.client.producer()))
        self._stored = Stored(reviews, lambda name, old, new: matcher.relink(name, old.links, new.links))
        self._stored.catch_up(live.health.heartbeat)
        self._progress = self._start_reading()
        self._look_back = look_back(live, topics, matcher, self._stored, self._progress)
        cleanup.callback(self._look_back.close)
        self._saved: dict[int, tuple[int, int]] = {}
        log.info("Matching partitions %s of %s", ", ".join(map(str, sorted(owned))), topics.posts)

    def run(self, member: _Member, watch: ClusterWatch) -> None:
        save_at = 0.0
        while True:
            is_busy = self._stored.read()
            if (earlier_shares := next(self._look_back)) is not None:
                self._topics.send(self._producer, earlier_shares)
                is_busy = True
            for batch in self._posts.poll(0 if is_busy else _WAIT):
                self._topics.send(self._producer, self._matcher.match(batch))
                last = batch[-1]
                self._progress[last.partition].cursor = Cursor(
                    last.offset + 1, epoch=last.epoch, topic_id=last.topic_id
                )
            self._live.health.heartbeat()
            if (is_stopping := self._live.stop.is_set()) or time.monotonic() >= save_at:
                self._save()
                self._report(watch)
                member.offsets = {number: each.cursor.offset for number, each in self._progress.items()}
                if is_stopping or member.partitions() != self._owned:
                    return
                save_at = time.monotonic() + _SAVE_EVERY

    def _start_reading(self) -> dict[int, Progress]:
        """A partition with no progress is read from its end. Its earlier posts are left to the look back."""
        stored, cursors = self._stored.progress, dict[int, Cursor]()
        with closing(self._topics.cluster.client.probe()) as probe:
            ends = probe.offsets([TopicPartition(self._topics.posts, p) for p in self._owned], "stable")
        if len(ends) < len(self._owned):
            raise ClusterError(f"not every partition of {self._topics.posts} has a leader")
        for (_, number), end in ends.items():
            cursors[number] = copy(stored[number].cursor) if number in stored else Cursor(end)
        self._posts.start(cursors)
        self._posts.set_paused(set(self._posts.partitions) - self._owned)
        return {p: Progress(cursors[p], stored[p].moment if p in stored else 0) for p in self._owned}

    def _save(self) -> None:
        self._producer.confirm()
        for number, progress in self._progress.items():
            if self._saved.get(number) != (reached := (progress.cursor.offset, progress.moment)):
                self._topics.store(self._producer, PARTITION + b"%d" % number, progress)
                self._saved[number] = reached
        self._producer.confirm()

    def _report(self, watch: ClusterWatch) -> None:
        if self._announcer and self._announcer.done():
            self._announcer.result()  # It ends only by an error.
        positions, metrics = self._posts.positions(), self._live.metrics
        if ends := self._posts.end_offsets():
            metrics.lag.set(sum(max(ends[number] - positions[number], 0) for number in self._owned))
        metrics.links.set(len(self._matcher.index))
        is_loading = self._announcer and not self._has_read_catalogue.is_set()
        problem = watch.problem() or ("taking up the catalogue" if is_loading else None)
        self._live.health.set_ready(not problem, problem or "")
