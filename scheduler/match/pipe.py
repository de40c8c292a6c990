"""A live `match` from standard input to standard output. A pipe keeps no posts, so there is no look back."""

import time
from collections.abc import Iterable
from typing import BinaryIO

from scheduler.core.events import Event
from scheduler.formats.messages.codec import encode_event
from scheduler.match.live import WATCH_EVERY, CatalogueWatch, Live, LiveMatcher
from scheduler.transport.pipes import PipeSource


def match_pipe(live: Live, posts: BinaryIO, output: BinaryIO) -> None:
    watch, matcher, source = CatalogueWatch(live, {}), LiveMatcher(live), PipeSource(posts)
    links: dict[str, dict[str, int]] = {}
    watch_at = 0.0
    while not source.exhausted:
        if time.monotonic() >= watch_at:
            for name, claim, events in watch.revisions():
                matcher.relink(name, links.get(name, {}), claim.links)
                links[name] = claim.links
                write_lines(events, output)
                for event in events:
                    live.metrics.events.labels(type(event).__name__.lower()).inc()
            live.metrics.links.set(len(matcher.index))
            live.health.set_ready(True)
            watch_at = time.monotonic() + WATCH_EVERY
        output.flush()
        if live.stop.is_set():
            source.finish()
        for batch in source.poll(WATCH_EVERY):
            write_lines(matcher.match(batch), output)
        live.health.heartbeat()


def write_lines(events: Iterable[Event], output: BinaryIO) -> None:
    output.writelines(encode_event(event) + b"\n" for event in events)
