"""Producers that go wrong at the worst moment, on either client."""

import os
import signal
from functools import partial

from scheduler.transport.kafka.clients.kafka_python import KafkaPython
from scheduler.transport.kafka.clients.librdkafka import Librdkafka


def install(saboteur, replace=setattr):
    """Each transactional producer from now on is a `saboteur`."""
    for adapter in (KafkaPython, Librdkafka):

        def producer(client, transactional_id=None, batch_bytes=None, real=adapter.producer):
            connect = partial(real, client, batch_bytes=batch_bytes)
            return saboteur(connect, transactional_id) if transactional_id else connect()

        replace(adapter, "producer", producer)


class Saboteur:
    """Leaves all that it does not override to the real producer."""

    def __init__(self, connect, transactional_id):
        self.real = connect(transactional_id)

    def __getattr__(self, name):
        return getattr(self.real, name)


class Doomed(Saboteur):
    """Dies once the broker has a checkpoint, and only the first of the deliveries that it counts as sent."""

    def send_many(self, topic, values, keys, partition=None):
        if not (values and topic.endswith(".out")):
            return self.real.send_many(topic, values, keys, partition)
        self.real.send_many(topic, values[:1], keys[:1])
        self.real.confirm()
        return os.kill(os.getpid(), signal.SIGKILL)


class DoomedWithoutTransactions(Doomed):
    def __init__(self, connect, transactional_id):
        self.real, self._fencing = connect(None), connect(transactional_id)

    def fence(self, topics):
        self._fencing.fence(topics)

    def begin(self):
        pass

    commit = begin
