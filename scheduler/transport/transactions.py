"""Deliveries, dead letters and a checkpoint, committed together or not at all."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress

from kafka.errors import KafkaError

from scheduler.core.deliveries import Deliveries
from scheduler.formats.messages import encode_dead_letter, encode_deliveries
from scheduler.formats.state import Checkpoint, encode_checkpoint
from scheduler.transport.cluster import PATIENCE, Cluster, ClusterError
from scheduler.transport.link import DeadLetter
from scheduler.transport.statelog import StateLog


class KafkaWriter:
    """After any error, close it and restore: the client cannot be trusted to abort and go on."""

    def __init__(
        self,
        cluster: Cluster,
        transactional_id: str,
        state: StateLog,
        *,
        input_topic: str,
        output_topic: str,
        dead_letter_topic: str,
    ) -> None:
        self._state = state
        self._input_topic = input_topic
        self._output_topic = output_topic
        self._dead_letter_topic = dead_letter_topic
        self._producer = cluster.producer(transactional_id=transactional_id, max_block_ms=PATIENCE * 1000)

    def fence(self) -> None:
        """End the previous owner's open transaction, and make it unable to commit another."""
        self._producer.init_transactions()
        for topic in (self._output_topic, self._state.partition.topic):
            self._producer.partitions_for(topic)

    def commit(
        self,
        deliveries: Sequence[Deliveries],
        dead_letters: Sequence[DeadLetter],
        checkpoint: Callable[[bool], Checkpoint],
    ) -> None:
        snapshot = self._state.wants_snapshot
        records = self._state.records(encode_checkpoint(checkpoint(snapshot)), snapshot)
        topic, partition = self._state.partition
        send = self._producer.send

        # No record is given a timestamp: it gets the time of writing, so retention treats a replay as new.
        self._producer.begin_transaction()
        futures = [send(topic, value, key, partition=partition) for key, value in records]
        for part in deliveries:
            futures += [send(self._output_topic, value, key) for key, value in encode_deliveries(part)]
        for (source, offset, _, raw), cause in dead_letters:
            letter = encode_dead_letter(raw, cause, self._input_topic, source, offset)
            futures.append(send(self._dead_letter_topic, letter))

        # The client would commit although a batch has failed, and `flush` does not say so.
        self._producer.flush(PATIENCE)
        for future in futures:
            if not future.succeeded():
                raise future.exception or ClusterError("a record was not acknowledged")
        _within_patience(self._producer.commit_transaction)
        self._state.written(futures[len(records) - 1].value.offset)

    def close(self) -> None:
        # `close` alone first flushes, and if that times out it leaves the client retrying for ever.
        self._producer._sender.force_close()
        with suppress(KafkaError):
            self._producer.close(1)


def _within_patience(call: Callable[[], None]) -> None:
    """The client's commit has no timeout, so it waits in a thread that can be abandoned."""
    outcome: Future[None] = Future()

    def wait() -> None:
        try:
            call()
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    threading.Thread(target=wait, name="commit", daemon=True).start()
    try:
        outcome.result(PATIENCE)
    except TimeoutError:
        raise ClusterError(f"the commit was not answered within {PATIENCE} s") from None
