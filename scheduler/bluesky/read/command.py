"""The `read` command: builds its parts, and runs them until a signal."""

import asyncio
import logging
from contextlib import closing
from stat import S_ISREG
from typing import NoReturn

from scheduler.bluesky.network import Network
from scheduler.bluesky.options import ReadOptions
from scheduler.bluesky.process import Monitor, now, race, run_blocking, stop_signal
from scheduler.bluesky.read.crawler import Crawler
from scheduler.bluesky.read.frames import Decoder
from scheduler.bluesky.read.graph import Graph
from scheduler.bluesky.read.relay import Relay
from scheduler.bluesky.read.sender import KafkaSink, PipeSink, Sender
from scheduler.bluesky.read.tracker import Tracker, restated
from scheduler.bluesky.store import Store
from scheduler.core.errors import InputError
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.links import Appearances
from scheduler.transport.kafka.cluster import Cluster

log = logging.getLogger(__name__)

_PORT = 9789
_HOUSEKEEPING_SECONDS = 2
_SHUTDOWN_SECONDS = 5


async def run(options: ReadOptions, cluster: Cluster | None) -> None:
    stop, catalogue = stop_signal(), _Catalogue(options)
    claims, appearances = catalogue.read()
    with closing(Store(options.database)) as store, store.exclusive("read"):
        decoder, graph = Decoder(store.bind_feed(options.feed), appearances), Graph(store, options.horizon)
        with store.transaction():
            store.list_claims(claims)
            graph.adopt_horizon(now())
        monitor = Monitor()
        likers = "SELECT count(DISTINCT user) FROM likes"
        monitor.gauge("guarded_users", "People who like the feed.", lambda: store.value(likers))
        tracker = Tracker(store, graph, options.claim_ttl, options.restate)
        relay = Relay(options.relay, options.lookback_frames, store, decoder, tracker, monitor)
        sender = Sender(store, KafkaSink(cluster, options.input_topic) if cluster else PipeSink(), monitor)

        async with Network(options.allow_local, max_wait=2) as network, monitor.serving(options.http, _PORT):
            crawler = Crawler(store, graph, network, options.plc, options.max_follows, monitor)

            async def ingest() -> None:
                housekeeping = _housekeeping(store, catalogue, decoder)
                await race(
                    relay.follow(), relay.apply_periodically(), crawler.run(), housekeeping, stop.wait()
                )
                await sender.drained(_SHUTDOWN_SECONDS)

            # A daemon on a pipe has stored nothing, and would otherwise guard nobody after a restart.
            with closing(restated(store)) as known:
                await race(sender.start(known if options.restate or not cluster else ()), stop.wait())
            if not stop.is_set():
                await race(sender.run(), ingest())
        store.scrub()
    log.info("Stopped")


class _Catalogue:
    def __init__(self, options: ReadOptions) -> None:
        self._path, self._reading = options.catalogue, options.reading()
        self._read_at: tuple[int, int] | None = None

    def has_changed(self) -> bool:
        return self._stamp() not in (None, self._read_at)

    def read(self) -> tuple[list[str], Appearances]:
        self._read_at = self._stamp()
        contents = read_catalogue(self._path, self._reading)
        appearances = Appearances(contents)
        if not len(appearances):
            log.warning("%s lists no appearances, so no post can match.", self._path)
        log.info("Claims: %d. Links: %d.", len(contents), len(appearances))
        return list(contents), appearances

    def _stamp(self) -> tuple[int, int] | None:
        """None for a pipe, which cannot be read again, and while the file is being replaced."""
        try:
            status = self._path.stat()
        except OSError:
            return None
        return (status.st_mtime_ns, status.st_size) if S_ISREG(status.st_mode) else None


async def _housekeeping(store: Store, catalogue: _Catalogue, decoder: Decoder) -> NoReturn:
    while True:
        await asyncio.sleep(_HOUSEKEEPING_SECONDS)
        store.scrub()
        if catalogue.has_changed():
            try:
                claims, decoder.appearances = await run_blocking(catalogue.read)
            except (InputError, OSError) as error:
                log.error("The catalogue stays as it was: %s", error)
            else:
                with store.transaction():
                    store.list_claims(claims)
