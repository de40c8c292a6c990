"""Where a transaction commits: deliveries, dead letters and a checkpoint, together or not at all."""

from collections.abc import Callable, Sequence

from scheduler.core.deliveries import Deliveries
from scheduler.formats.messages.codec import encode_dead_letter, encode_deliveries
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.transport.kafka.checkpoint_log import CheckpointLog
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.link import DeadLetter


class KafkaWriter:
    """After any error, close it and restore."""

    def __init__(
        self,
        cluster: Cluster,
        transactional_id: str,
        state: CheckpointLog,
        *,
        input_topic: str,
        output_topic: str,
        dead_letter_topic: str,
    ) -> None:
        self._state = state
        self._input_topic = input_topic
        self._output_topic = output_topic
        self._dead_letter_topic = dead_letter_topic
        self._producer = cluster.client.producer(transactional_id)
        self.close = self._producer.close

    def fence(self) -> None:
        """End the previous owner's open transaction, and make it unable to commit another."""
        self._producer.fence([self._output_topic, self._state.topic])

    def commit(
        self,
        deliveries: Sequence[Deliveries],
        dead_letters: Sequence[DeadLetter],
        checkpoint: Callable[[bool], ShardCheckpoint],
    ) -> None:
        records = self._state.records(checkpoint(self._state.wants_snapshot))
        send = self._producer.send

        # No record is given a timestamp: it gets the time of writing, so retention treats a replay as new.
        self._producer.begin()
        for key, value in records:
            send(self._state.topic, value, key, self._state.partition)
        for part in deliveries:
            for key, value in encode_deliveries(part):
                send(self._output_topic, value, key)
        for message, cause in dead_letters:
            letter = encode_dead_letter(
                message.value, cause, self._input_topic, message.partition, message.offset
            )
            send(self._dead_letter_topic, letter, None)
        offsets = self._producer.confirm()
        self._producer.commit()
        self._state.written(offsets[len(records) - 1])
