"""Reads earlier posts again, for the links that have become known since they were first read."""

from collections.abc import Mapping
from contextlib import ExitStack, closing

from scheduler.core.events import Share
from scheduler.formats.state.checkpoints import Cursor
from scheduler.match.live import Live, LiveMatcher
from scheduler.match.topics import Progress, Topics
from scheduler.transport.bounded_source import BoundedSource
from scheduler.transport.kafka.clients.base import ClusterError, TopicPartition
from scheduler.transport.kafka.source import KafkaSource


class LookBack:
    """Once it is `done`, each of these partitions may store `moment` in its progress."""

    def __init__(
        self, live: Live, topics: Topics, matcher: LiveMatcher, progress: Mapping[int, Progress], moment: int
    ) -> None:
        self.moment, self._matcher, self._source = moment, matcher, None
        self._after = {number: each.moment for number, each in progress.items()}
        self._cleanup, after = ExitStack(), min(self._after.values())
        self.close = self._cleanup.close
        new = (since for claims in matcher.index.values() for _, since in claims if since > after)
        if (earliest := min(new, default=None)) is None:
            return
        with closing(topics.cluster.client.probe()) as probe:
            wanted = [TopicPartition(topics.posts, number) for number in progress]
            if len(found := probe.offsets_at(wanted, earliest - live.lookback)) < len(wanted):
                raise ClusterError(f"not every partition of {topics.posts} has a leader")
        starts = {tp.partition: Cursor(offset) for tp, offset in found.items() if offset >= 0}
        if ends := {number: progress[number].cursor.offset for number in starts}:
            with ExitStack() as cleanup:
                source = cleanup.enter_context(
                    closing(KafkaSource(topics.cluster, topics.posts, live.metrics))
                )
                source.start(starts)
                self._source = BoundedSource(source, ends)
                self._cleanup.push(cleanup.pop_all())

    @property
    def done(self) -> bool:
        return self._source is None or self._source.exhausted

    def step(self, wait: float) -> list[Share]:
        """Read one batch, so that new posts never wait long."""
        if self._source is None:
            return []
        self._source.set_paused(())
        batches = self._source.poll(wait)
        return [
            share for each in batches for share in self._matcher.match(each, self._after[each[0].partition])
        ]
