"""The consumer and the producer on librdkafka. Admin, probe and group member use kafka-python."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients import base
from scheduler.transport.kafka.clients.kafka_python import COMMON, KafkaPython, knows
from scheduler.transport.kafka.clients.librdkafka_consumer import LibrdkafkaConsumer
from scheduler.transport.kafka.clients.librdkafka_producer import LibrdkafkaProducer
from scheduler.transport.kafka.clients.librdkafka_settings import translate
from scheduler.transport.kafka.clients.oauth import Tokens

_Client = TypeVar("_Client", Consumer, Producer)


class _Log(logging.LoggerAdapter[logging.Logger]):
    """Logs everything at INFO. librdkafka reports each retry as an error; the daemon reports it once."""

    def log(self, level: int, *arguments: Any, **keywords: Any) -> None:
        super().log(logging.INFO, *arguments, **keywords)


COMMON_DEFAULTS = {
    "client.id": COMMON["client_id"],
    "allow.auto.create.topics": False,
    "reconnect.backoff.ms": 50,
    "reconnect.backoff.max.ms": 1_000,
    "topic.metadata.refresh.interval.ms": 30_000,
    "socket.timeout.ms": 30_000,
    "socket.nagle.disable": True,
    "enable.metrics.push": False,
    # Below kafka-python's logger, so that one level quiets both.
    "logger": _Log(logging.getLogger("kafka.librdkafka")),
}
CONSUMER_DEFAULTS = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "check.crcs": True,
    # Any other request to a broker queues behind a fetch that is waiting for records.
    "fetch.wait.max.ms": 100,
    "fetch.error.backoff.ms": 100,
    # With a full queue, the client would stop fetching for a second.
    "fetch.queue.backoff.ms": 10,
    "queued.max.messages.kbytes": 16 * 1024,
}
_UNTRUSTED_DEFAULTS: dict[str, Any] = {
    # The client decompresses a whole fetch at once, and Zstandard can expand this much to 128 MiB.
    # A broker still sends one whole batch that is larger.
    "fetch.max.bytes": 4 * 1024,
    # The client can never read past a Zstandard batch that expands to over a third of this.
    "receive.message.max.bytes": 512 * 1024 * 1024,
}
PRODUCER_DEFAULTS: dict[str, Any] = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",
    "compression.type": "lz4",
    "batch.size": 128 * 1024,
    # A flush sends at once, whatever the linger.
    "linger.ms": 100,
    "retry.backoff.ms": 5,
    # No limit on the queue: callers flush before it grows large.
    "queue.buffering.max.messages": 0,
    "message.max.bytes": 1024 * 1024,
}


class Librdkafka(KafkaPython):
    name = "librdkafka"

    def __init__(
        self, servers: list[str], settings: Mapping[str, Any], tokens: Tokens | None, group: str
    ) -> None:
        """Raises `InputError` for a setting that librdkafka cannot honour."""
        super().__init__(servers, {name: value for name, value in settings.items() if knows(name)}, tokens)
        self._group, self._native = group, translate(settings)
        try:  # A producer without servers only validates the settings.
            Producer({**COMMON_DEFAULTS, **PRODUCER_DEFAULTS, **self._native})
        except KafkaException as error:
            raise InputError(f"librdkafka refuses a setting: {error.args[0].str()}") from None

    def consumer(self, topic: str, *, committed: bool = True, trusted: bool = True) -> base.Consumer:
        # The client insists on a group, and looks for its coordinator. It never joins.
        level = "read_committed" if committed else "read_uncommitted"
        fixed: dict[str, Any] = {"isolation.level": level, "group.id": self._group}
        settings = {**CONSUMER_DEFAULTS, **self._native, **fixed}
        if not trusted:
            # `message.max.bytes` limits nothing that a consumer reads, but may not exceed the fetch size.
            settings = {**_UNTRUSTED_DEFAULTS, **settings, "message.max.bytes": 1_000}
        return LibrdkafkaConsumer(self._open(Consumer, settings), topic, trusted)

    def producer(self, transactional_id: str | None = None, batch_bytes: int | None = None) -> base.Producer:
        mode = {"transactional.id": transactional_id} if transactional_id else {"message.timeout.ms": 120_000}
        settings = {**PRODUCER_DEFAULTS, **mode, **self._native}
        if batch_bytes:
            settings["batch.size"] = min(batch_bytes, int(settings["batch.size"]))
        return LibrdkafkaProducer(self._open(Producer, settings), transactional=bool(transactional_id))

    def _open(self, kind: Callable[[dict[str, Any]], _Client], settings: Mapping[str, Any]) -> _Client:
        causes: dict[int, str] = {}
        chosen = {
            **COMMON_DEFAULTS,
            **settings,
            "bootstrap.servers": ",".join(self._servers),
            "error_cb": lambda error: causes.setdefault(error.code(), error.str()),
        }
        if self._tokens:
            self._tokens.current()  # Fail here: the client would hide why it got no token.
            chosen["oauth_cb"] = partial(_token, self._tokens)
        try:
            client = kind(chosen)
        except KafkaException as error:
            raise InputError(f"librdkafka refuses a setting: {error.args[0].str()}") from None
        try:
            client.cluster_id(timeout={**COMMON, **self._settings}["bootstrap_timeout_ms"] / 1000)
        except KafkaException as error:
            client.poll(0)
            client.close()
            cause = causes.get(KafkaError._AUTHENTICATION) or next(iter(causes.values()), error.args[0].str())
            raise self._unreachable(cause) from None
        return client


def _token(tokens: Tokens, _config: str) -> tuple[str, float, str, dict[str, str]]:
    """The client's own thread calls this at four fifths of a token's life, and 10 s after a failure."""
    return *tokens.current(), "", dict(tokens.extensions)
