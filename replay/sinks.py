"""Where a recording is published to: a topic or a pipe. Events must be sent in recorded order.

A mark also sends on everything before it. `close` returns once all has been taken, or raises.
"""

import time
from typing import BinaryIO

from scheduler.core.events import Event
from scheduler.formats.messages.codec import encode_event, encode_record
from scheduler.formats.messages.fields import LinkShare, Mark
from scheduler.transport.kafka.cluster import Cluster, ensure_topic

#: Events between two checks that the broker took them. The client itself would buffer without limit.
_MAX_UNCONFIRMED = 10_000
#: Seconds between the marks that let the daemon move on while some partition gets no events.
_MARK_EVERY = 1.0


class PipeSink:
    """JSON Lines. A pipe has one order and an end of its own, so it needs no marks."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def send(self, event: Event | LinkShare | Mark) -> None:
        if isinstance(event, Mark):
            self._stream.flush()
        else:
            self._stream.write(encode_event(event) + b"\n")

    def close(self) -> None:
        self._stream.flush()


class KafkaSink:
    """A topic, created if it is missing. An event is keyed by its user, or by its claim if it has none.

    Marks go to every partition, and one goes before the first event, so that the daemon knows to wait
    for all of them. Records are stamped with the time of writing: retention would delete old ones.
    """

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._partitions = range(ensure_topic(cluster, topic).partitions)
        self._topic = topic
        self._producer = cluster.client.producer()
        self._unconfirmed = 0
        self._next_mark = 0.0

    def send(self, event: Event | LinkShare | Mark) -> None:
        if isinstance(event, Mark):
            for partition in self._partitions:
                self._producer.send(self._topic, encode_event(event), None, partition)
            self._confirm()
            self._next_mark = time.monotonic() + _MARK_EVERY
            return
        if time.monotonic() >= self._next_mark:
            self.send(Mark(event.time - 1))
        key, value = encode_record(event)
        self._producer.send(self._topic, value, key)
        self._unconfirmed += 1
        if self._unconfirmed >= _MAX_UNCONFIRMED:
            self._confirm()

    def close(self) -> None:
        try:
            self._confirm()
        finally:
            self._producer.close()

    def _confirm(self) -> None:
        self._unconfirmed = 0
        self._producer.confirm(None)
