"""The `serve` command: builds its parts, and runs them until a signal."""

import logging
from contextlib import closing

from scheduler.bluesky.identity import Directory
from scheduler.bluesky.network import Network
from scheduler.bluesky.options import ServeOptions
from scheduler.bluesky.process import Monitor, listening, race, stop_signal
from scheduler.bluesky.serve.feed import Feed
from scheduler.bluesky.serve.inbox import Inbox
from scheduler.bluesky.serve.tokens import Tokens
from scheduler.bluesky.store import Store
from scheduler.transport.kafka.cluster import Cluster

log = logging.getLogger(__name__)

_PORT = 9790


async def run(options: ServeOptions, cluster: Cluster | None) -> None:
    stop, monitor = stop_signal(), Monitor()
    with closing(Store(options.database)) as store:
        address = store.bind_feed(options.feed)
        service = store.given_or_stored("service-did", options.service_did)
        inbox = Inbox(store, monitor)
        # Someone is waiting for each request, so none is held back unless a server has asked for that.
        async with Network(options.allow_local, max_wait=2, pace=0) as network:
            feed = Feed(store, address, service, Tokens(Directory(network, options.plc), service), monitor)
            async with (
                listening(feed.routes(), "--listen", options.listen),
                monitor.serving(options.http, _PORT),
            ):
                if cluster:
                    # The daemon writes nothing for a retraction, so those are read from its input.
                    await race(
                        inbox.from_topic(cluster, options.output_topic, inbox.take_delivery, trusted=True),
                        inbox.from_topic(cluster, options.input_topic, inbox.take_retraction, trusted=False),
                        stop.wait(),
                    )
                else:
                    await race(inbox.from_pipe(), stop.wait())
    log.info("Stopped")
