"""Reads earlier posts again, for the links that have become known since they were first read."""

from collections.abc import Generator, Iterator, Mapping
from contextlib import closing

from scheduler.core.events import Share
from scheduler.formats.state.checkpoints import Cursor
from scheduler.match.live import Live, LiveMatcher
from scheduler.match.topics import Progress, Stored, Topics
from scheduler.transport.bounded_source import BoundedSource
from scheduler.transport.kafka.clients.base import ClusterError, TopicPartition
from scheduler.transport.kafka.source import KafkaSource

#: The seconds that one step waits for posts. New posts are read between steps, and must never wait long.
_WAIT = 0.005


def look_back(
    live: Live, topics: Topics, matcher: LiveMatcher, stored: Stored, owned: Mapping[int, Progress]
) -> Generator[list[Share] | None, None, None]:
    """Each step yields one poll's shares, or None while no partition is behind the stored moment.

    A partition's `moment` rises only at the step after its last shares, when the caller has sent them.
    """
    while True:
        moment = stored.moment
        if behind := {number: each for number, each in owned.items() if each.moment < moment}:
            with live.metrics.looking_back.track_inprogress():
                yield from _reread(live, topics, matcher, behind)
            for each in behind.values():
                each.moment = moment
        else:
            yield None


def _reread(
    live: Live, topics: Topics, matcher: LiveMatcher, behind: Mapping[int, Progress]
) -> Iterator[list[Share]]:
    after = min(each.moment for each in behind.values())
    new = (since for claims in matcher.index.values() for _, since in claims if since > after)
    if (earliest := min(new, default=None)) is None:
        return
    with closing(topics.cluster.client.probe()) as probe:
        wanted = [TopicPartition(topics.posts, number) for number in behind]
        if len(found := probe.offsets_at(wanted, earliest - live.lookback)) < len(wanted):
            raise ClusterError(f"not every partition of {topics.posts} has a leader")
    starts = {tp.partition: Cursor(offset) for tp, offset in found.items() if offset >= 0}
    if not (ends := {number: behind[number].cursor.offset for number in starts}):
        return
    with closing(KafkaSource(topics.cluster, topics.posts, live.metrics)) as whole:
        whole.start(starts)
        source = BoundedSource(whole, ends)
        while not source.exhausted:
            source.set_paused(())
            shares = []
            for batch in source.poll(_WAIT):
                shares += matcher.match(batch, behind[batch[0].partition].moment)
            yield shares
