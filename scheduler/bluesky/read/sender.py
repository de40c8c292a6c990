"""Takes events from the outbox to Kafka or standard output, in order and at least once."""

import asyncio
import logging
import sys
import time
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NoReturn

from scheduler.bluesky.process import Monitor, run_blocking
from scheduler.bluesky.store import Store
from scheduler.core.events import Event
from scheduler.formats.messages.codec import encode_record
from scheduler.transport.kafka.clients.base import ClusterError, Producer
from scheduler.transport.kafka.cluster import Cluster, ensure_topic
from scheduler.transport.pipes import write_whole_lines

log = logging.getLogger(__name__)

_BATCH_SIZE = 2_000
_IDLE_SECONDS = 0.05


class PipeSink:
    def send(self, records: Sequence[tuple[bytes, bytes]]) -> None:
        write_whole_lines(sys.stdout.buffer, (value for _, value in records))


class KafkaSink:
    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster, self._topic = cluster, topic
        self._producer: Producer | None = None

    def send(self, records: Sequence[tuple[bytes, bytes]]) -> None:
        """Blocks until these keys and values are out. After a `ClusterError` it may be called again."""
        if self._producer is None:
            ensure_topic(self._cluster, self._topic)
            self._producer = self._cluster.client.producer()
        try:
            for key, value in records:
                self._producer.send(self._topic, value, key)
            self._producer.confirm()
        except ClusterError:
            old, self._producer = self._producer, None
            old.close()
            raise


class Sender:
    def __init__(self, store: Store, sink: KafkaSink | PipeSink, monitor: Monitor) -> None:
        self._store, self._sink, self._monitor = store, sink, monitor
        self._sent = monitor.counter("events", "Events sent.")
        monitor.gauge("unsent_events", "Events in the outbox.", self._unsent)
        monitor.blocked("output", "starting")

    def _unsent(self) -> int:
        """Rows leave from the front, so this needs no count of a long outbox."""
        query = "SELECT (SELECT max(number) FROM outbox) - (SELECT min(number) FROM outbox) + 1"
        return int(self._store.value(query) or 0)

    async def start(self, events: Iterable[Event]) -> None:
        """Reach the sink, and send these ahead of the outbox."""
        await self._send([])
        records = map(encode_record, events)
        while part := list(islice(records, _BATCH_SIZE)):
            await self._send(part)

    async def run(self) -> NoReturn:
        query = "SELECT number, key, value FROM outbox ORDER BY number LIMIT ?"
        while True:
            if rows := self._store.execute(query, (_BATCH_SIZE,)).fetchall():
                await self._send([(key, value) for _, key, value in rows])
                self._store.execute("DELETE FROM outbox WHERE number <= ?", (rows[-1][0],))
            else:
                await asyncio.sleep(_IDLE_SECONDS)

    async def drained(self, max_wait: float) -> None:
        """Wait for `run` to empty the outbox. What is not out in time stays there for the next start."""
        deadline = time.monotonic() + max_wait
        while self._unsent() and time.monotonic() < deadline:
            await asyncio.sleep(_IDLE_SECONDS)

    async def _send(self, records: Sequence[tuple[bytes, bytes]]) -> None:
        while True:
            try:
                await run_blocking(self._sink.send, records)
                break
            except ClusterError as error:
                self._monitor.blocked("output", "Kafka does not answer")
                log.warning("Events are waiting in the database: %s", error)
                await asyncio.sleep(2)
        self._monitor.clear("output")
        self._sent.inc(len(records))
