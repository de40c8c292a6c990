"""The life of a `match` process."""

import logging
import sys
from contextlib import closing

from scheduler.console import failure_logged
from scheduler.core.arrays import batches
from scheduler.core.errors import InputError
from scheduler.core.units import SECOND
from scheduler.formats.files.catalogue import read_reviews
from scheduler.formats.reading import Reading
from scheduler.logs import configure_logs
from scheduler.match.group import match_topics
from scheduler.match.live import Live
from scheduler.match.options import MatchOptions
from scheduler.match.pipe import match_pipe, write_lines
from scheduler.match.recording import match_recording
from scheduler.match.topics import Topics
from scheduler.options.address import Address
from scheduler.service.monitoring.http import monitoring_routes, serving
from scheduler.signals import stop_on_signals
from scheduler.transport.kafka.cluster import Cluster, ensure_topic

log = logging.getLogger(__name__)

_USUAL_ADDRESS = Address("127.0.0.1", 9787)
_EVENTS_PER_FLUSH = 10_000


def run(options: MatchOptions, cluster: Cluster | None, reading: Reading) -> None:
    topics = Topics(cluster, options.posts_topic, options.input_topic, options.group) if cluster else None
    if not options.catalogue_.exists():
        raise InputError(f"{options.catalogue_}: no such file")
    if not options.posts:
        return _serve(options, topics, reading)
    if not (reviews := read_reviews(options.catalogue_, reading)):
        raise InputError(f"{options.catalogue_}: there is no review to match the posts with")
    events, report = match_recording(options.posts, reviews, reading, options.lookback)
    if topics:
        ensure_topic(topics.cluster, topics.events)
        with closing(topics.cluster.client.producer()) as producer:
            for some in batches(events, _EVENTS_PER_FLUSH):
                topics.send(producer, some)
                producer.confirm()
    else:
        write_lines(events, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    return print(report, file=sys.stderr)


def _serve(options: MatchOptions, topics: Topics | None, reading: Reading) -> None:
    if topics and topics.posts == topics.events:
        raise InputError("--posts-topic and --input-topic must differ, or match would read its own events")
    live = Live(options.catalogue_, reading, options.lookback)
    address = Address.parse(options.http) if options.http else None
    configure_logs(options.log_format, options.log_level).mask(topics.cluster.passwords if topics else ())
    stop_on_signals(live.stop.set)
    routes = monitoring_routes(live.metrics, live.health)
    with failure_logged(log), serving(routes, address, _USUAL_ADDRESS) as served:
        log.info("Serving %s on http://%s", ", ".join(routes), served)
        if topics:
            match_topics(live, topics, options.session_timeout / SECOND)
        else:
            match_pipe(live, sys.stdin.buffer, sys.stdout.buffer)
