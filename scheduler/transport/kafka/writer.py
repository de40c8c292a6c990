"""Commits deliveries, dead letters and a checkpoint in one Kafka transaction."""

from collections.abc import Callable
from contextlib import ExitStack, closing

from scheduler.core.errors import InputError
from scheduler.formats.messages.claims import encode_claim
from scheduler.formats.messages.codec import encode_dead_letter
from scheduler.formats.messages.deliveries import encode_columns
from scheduler.transport.interfaces import POLL_BYTES, Commit, DeadLetter
from scheduler.transport.kafka.checkpoint_log import CheckpointLog, Records
from scheduler.transport.kafka.clients.base import ClusterError, TooLargeError, TopicPartition
from scheduler.transport.kafka.cluster import ENOUGH_BYTES, Cluster, max_record_bytes
from scheduler.transport.kafka.markers import Markers


class KafkaWriter:
    """One shard's transactional producer. After any error, close it and restore the shard."""

    def __init__(
        self,
        cluster: Cluster,
        transactional_id: str,
        state: CheckpointLog,
        *,
        input_topic: str,
        output_topic: str,
        dead_letter_topic: str,
        claims_topic: str | None = None,
        heartbeat: Callable[[], None] = lambda: None,
        shadow: bool = False,
    ) -> None:
        """`heartbeat` is called while waiting for Kafka. `state`'s records are cut to fit its topic."""
        self._cluster, self._state, self._shadow = cluster, state, shadow
        self._input_topic, self._output_topic = input_topic, output_topic
        self._dead_letter_topic, self._claims_topic = dead_letter_topic, claims_topic or ""
        self._other_topics = list(filter(None, (output_topic, dead_letter_topic, claims_topic)))
        self._max_bytes = self._read_max_bytes()
        state.limit_record_size(self._max_bytes[state.topic])
        with ExitStack() as cleanup:
            probe = cleanup.enter_context(closing(cluster.client.probe()))
            self._markers = Markers(probe, transactional_id, heartbeat, state.limits)
            # Compression can make a batch a little larger.
            producer = cluster.client.producer(transactional_id, min(self._max_bytes.values()) * 9 // 10)
            self._producer = cleanup.enter_context(closing(producer))
            self.close = cleanup.pop_all().close

    def fence(self) -> None:
        """End the previous owner's last transaction everywhere, and make it unable to commit another."""
        self._markers.take_over(
            self._other_topics,
            TopicPartition(self._state.topic, self._state.partition),
            lambda: self._producer.fence([self._output_topic, self._state.topic]),
        )

    def commit(self, commit: Commit) -> None:
        if commit.checkpoint is None:
            raise TypeError("on Kafka, every commit has a checkpoint")
        records = self._state.records(commit.checkpoint)
        self._producer.begin()
        try:
            written = self._write(records, commit)
            self._producer.commit()
        except TooLargeError as error:
            if self._read_max_bytes() != self._max_bytes:
                raise  # The next writer will keep to the new limit.
            raise InputError(f"{error}: raise its max.message.bytes to {ENOUGH_BYTES} or more") from None
        self._state.committed(written[TopicPartition(self._state.topic, self._state.partition)])
        self._markers.await_commit(written)

    def _write(self, records: Records, commit: Commit) -> dict[TopicPartition, int]:
        # No record is given a timestamp: it gets the time of writing, so retention treats a replay as new.
        # All is encoded first, so that one request can add every partition to the transaction.
        keys, values = [], []
        for part in commit.deliveries:
            for some_keys, some_values in encode_columns(part, shadow=self._shadow):
                keys += some_keys
                values += some_values
        producer, state = self._producer, self._state
        producer.send_many(state.topic, [r[1] for r in records], [r[0] for r in records], state.partition)
        producer.send_many(self._output_topic, values, keys)
        for name, claim in commit.claims:
            value = claim and encode_claim(name, claim, self._max_bytes[self._claims_topic])
            producer.send(self._claims_topic, value, name.encode())
        written, queued_bytes = dict[TopicPartition, int](), 0
        for letter in map(self._encode, commit.dead_letters):
            producer.send(self._dead_letter_topic, letter, None)
            if (queued_bytes := queued_bytes + len(letter)) > POLL_BYTES:  # The client's queue has no limit.
                written, queued_bytes = written | producer.confirm(), 0
        return written | producer.confirm()

    def _encode(self, letter: DeadLetter) -> bytes:
        """Quotes less of a message that does not fit, or any producer of input could stop the daemon."""
        message, limit = letter.message, self._max_bytes[self._dead_letter_topic]
        about = letter.cause, self._input_topic, message.partition, message.offset, message.size
        encoded = encode_dead_letter(message.value, *about)
        if len(encoded) <= limit or not message.value:
            return encoded
        # JSON escapes one byte as six at most.
        return encode_dead_letter(message.value[: limit // 8], *about)

    def _read_max_bytes(self) -> dict[str, int]:
        limits = {}
        with self._cluster.client.admin() as admin:
            for name in (self._state.topic, *self._other_topics):
                if not (topic := admin.topic(name)):
                    raise ClusterError(f"the topic {name} is missing")
                limits[name] = max_record_bytes(topic)
        return limits
