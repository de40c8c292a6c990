"""Stores deliveries and retractions as they come. Offsets are stored with them, so a crash loses none."""

import asyncio
import logging
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from scheduler.bluesky.process import Monitor, run_blocking
from scheduler.bluesky.store import Store
from scheduler.core.errors import InputError
from scheduler.core.events import Retract
from scheduler.formats.limits import shown
from scheduler.formats.messages.codec import decode_event
from scheduler.formats.messages.fields import parse_id
from scheduler.formats.messages.json_text import decode_json
from scheduler.formats.reading import once_per_topic
from scheduler.formats.times import parse_time
from scheduler.transport.kafka.clients.base import ClusterError, Consumer, OutOfRangeError
from scheduler.transport.kafka.cluster import Cluster, ensure_topic
from scheduler.transport.messages import Message
from scheduler.transport.pipes import PipeSource

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
#: How often a topic's partitions are counted, to notice new ones.
_COUNT_SECONDS = 30
#: A feed has each claim once. Delivered anew after it was forgotten, it moves to the top.
_DELIVER = """
INSERT INTO deliveries (user, claim, id, time, language) VALUES (?1, ?2, ?3, ?4, ?5)
ON CONFLICT DO UPDATE SET id = ?3, time = ?4, language = ?5 WHERE id != ?3 AND time < ?4
"""


class Inbox:
    def __init__(self, store: Store, monitor: Monitor) -> None:
        self._store, self._monitor = store, monitor
        self._warn_once = once_per_topic(log.warning)
        outcomes = ("stored", "repeated", "unguarded", "retracted", "unreadable")
        self._deliveries = monitor.counter("deliveries", "Deliveries read.", outcome=outcomes)
        unposted = "SELECT count(*) FROM claims WHERE post IS NULL AND listed AND NOT retracted"
        monitor.gauge(
            "unposted_claims",
            "Claims of the catalogue that no feed can show until `setup` has posted them.",
            lambda: store.value(unposted),
        )

    async def from_pipe(self) -> NoReturn:
        source = PipeSource(sys.stdin.buffer)
        while not source.exhausted:
            for messages in await run_blocking(source.poll, _POLL_SECONDS):
                with self._store.transaction():
                    for message in messages:
                        if not self.take_retraction(message):
                            self.take_delivery(message)
        log.warning("Standard input has ended. Feeds are still served, but get nothing new.")
        self._monitor.blocked("input", "it has ended")
        while True:
            await asyncio.sleep(3600)

    async def from_topic(
        self, cluster: Cluster, name: str, take: Callable[[Message], object], *, trusted: bool
    ) -> NoReturn:
        """A topic that others write to is not `trusted`: a compressed record may expand to any size."""
        store, topic = self._store, _Topic(cluster, name, trusted)
        self._monitor.blocked(name, "connecting")
        while True:
            offsets = dict(store.execute("SELECT part, next FROM offsets WHERE topic = ?", (name,)))
            try:
                messages = await run_blocking(topic.poll, offsets)
            except ClusterError as error:
                self._monitor.blocked(name, "Kafka does not answer")
                log.warning("%s cannot be read for now: %s", name, error)
                await asyncio.sleep(2)
                continue
            self._monitor.clear(name)
            if messages:
                reached = {message.partition: message.offset + 1 for message in messages}
                with store.transaction():
                    for message in messages:
                        take(message)
                    rows = [(name, partition, offset) for partition, offset in reached.items()]
                    store.executemany("REPLACE INTO offsets VALUES (?, ?, ?)", rows)

    def take_retraction(self, message: Message) -> bool:
        """Returns whether it was a retraction. Any other message is left to the daemon."""
        if message.value and b"retract" in message.value.lower():
            with suppress(InputError):
                if isinstance(event := decode_event(message.value), Retract):
                    self._store.retract(event.claim)
                    return True
        return False

    def take_delivery(self, message: Message) -> None:
        try:
            outcome = self._deliver(decode_json(message.value or b""))
        except InputError as error:
            log.warning("Skipped message %d, which is not a delivery: %s", message.offset + 1, error)
            outcome = "unreadable"
        self._deliveries.labels(outcome).inc()

    def _deliver(self, fields: object) -> str:
        if not isinstance(fields, dict):
            raise InputError(f"expected a JSON object, not {shown(fields)}")
        store = self._store
        user, claim, identity = (parse_id(fields.get(name), name) for name in ("user", "claim", "id"))
        when = parse_time(fields.get("time", ""))
        if not store.is_guarded(user):
            self._warn_once(
                "unguarded",
                "Dropped a delivery for someone who does not like the feed. If there are many, give the "
                "daemon an empty --users file, and see that `read` has this --database.",
            )
            return "unguarded"
        if store.value("SELECT retracted FROM claims WHERE claim = ?", claim):
            return "retracted"
        if not store.value("SELECT post FROM claims WHERE claim = ?", claim):
            self._warn_once(
                "unposted", "A delivered claim has no post yet. Feeds will show it once `setup` has been run."
            )
        language = content.get("language") if isinstance(content := fields.get("content"), dict) else None
        row = user, claim, identity, when, language if isinstance(language, str) else None
        return "stored" if store.execute(_DELIVER, row).rowcount else "repeated"


class _Topic:
    """Every partition's committed messages. It blocks, and may be polled again after a `ClusterError`."""

    def __init__(self, cluster: Cluster, name: str, trusted: bool) -> None:
        self._cluster, self._name, self._trusted = cluster, name, trusted
        self._consumer: Consumer | None = None
        self._partitions, self._next_count = 0, 0.0

    def poll(self, offsets: dict[int, int]) -> list[Message]:
        """`offsets` says where to resume, if the consumer has to be created anew."""
        try:
            return self._poll(self._connected(offsets))
        except ClusterError:
            self._close()
            raise

    def _connected(self, offsets: dict[int, int]) -> Consumer:
        if self._consumer is None or time.monotonic() >= self._next_count:
            count = ensure_topic(self._cluster, self._name).partitions
            if count != self._partitions:
                self._close()
            self._partitions, self._next_count = count, time.monotonic() + _COUNT_SECONDS
        if self._consumer is None:
            self._consumer = self._cluster.client.consumer(self._name, trusted=self._trusted)
            starts = self._consumer.start_offsets(range(self._partitions))
            self._consumer.assign({part: offsets.get(part, first) for part, first in starts.items()})
        return self._consumer

    def _poll(self, consumer: Consumer) -> list[Message]:
        try:
            return [message for run in consumer.poll(_POLL_SECONDS) for message in run]
        except OutOfRangeError as error:
            log.error(
                "INPUT LOST: %s does not have the offsets that were reached, by partition %s. "
                "Reading on from its oldest messages. Give the topic a longer retention.",
                *(self._name, error.args[0]),
            )
            consumer.assign(consumer.start_offsets(error.args[0]))
            return []

    def _close(self) -> None:
        old, self._consumer = self._consumer, None
        if old:
            old.close()
