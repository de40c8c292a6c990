"""Daemons in this process, and the topics around them."""

import io
import json
import threading
from collections import Counter
from contextlib import closing, contextmanager
from dataclasses import replace
from unittest.mock import patch

from kafka import TopicPartition

from replay.sinks import KafkaSink
from scheduler.core.arrays import texts
from scheduler.core.units import SECOND
from scheduler.formats.messages.codec import encode_event
from scheduler.formats.messages.fields import Mark
from scheduler.service.daemon import Daemon
from scheduler.service.monitoring.health import Health
from scheduler.service.monitoring.metrics import Metrics
from scheduler.service.shard.thread import ShardThread
from scheduler.service.topology import Topology
from scheduler.transport.kafka.cluster import ensure_topic
from scheduler.transport.kafka.writer import KafkaWriter
from tests.core.worlds import graph_of
from tests.formats.messages.plain import encode_delivery
from tests.raw_kafka import cluster_at, raw_consumer, raw_producer
from tests.service.operating import eventually

#: The broker compacts such a topic within a second or so of each write.
EAGER_COMPACTION = {
    "cleanup.policy": "compact",
    "segment.ms": "100",
    "min.cleanable.dirty.ratio": "0",
    "delete.retention.ms": "100",
}


class Hosted:
    """A daemon in a thread."""

    def __init__(self, world, topology, graph=None, catalogue=None):
        self.metrics, self.health, self._error = Metrics(), Health(), None
        guarded = None if world.guarded is None else texts(world.guarded)
        graph = graph or graph_of(world.follows)
        self.daemon = Daemon(graph, world.settings, guarded, catalogue, topology, self.metrics, self.health)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        try:
            self.daemon.run()
        except Exception as error:
            self._error = error

    def join(self):
        self._thread.join()
        if self._error:
            raise self._error

    def until(self, look):
        def look_while_well():
            if self._error:
                raise self._error
            return look()

        return eventually(look_while_well)

    def until_ready(self):
        self.until(lambda: self.health.why_unready() is None)

    def metric(self, name):
        samples = (sample for family in self.metrics.registry.collect() for sample in family.samples)
        return sum(sample.value for sample in samples if sample.name == f"prebunk_{name}")


@contextmanager
def hosted(world, topology, graph=None, catalogue=None):
    host = Hosted(world, topology, graph, catalogue)
    try:
        yield host
    finally:
        host.daemon.stop()
        host.join()


def stop_while_owing(world, topology):
    """Runs a daemon, and stops it at the first commit that leaves deliveries owed."""
    owing, stopping, commit, stop = threading.Event(), threading.Event(), KafkaWriter.commit, ShardThread.stop

    def commit_and_await_the_stop(writer, written):
        commit(writer, written)
        if written.checkpoint.owed:
            owing.set()
            eventually(stopping.is_set)

    with (
        patch.object(KafkaWriter, "commit", commit_and_await_the_stop),
        patch.object(ShardThread, "stop", lambda shard: (stop(shard), stopping.set())),
        hosted(world, topology) as host,
    ):
        host.until(owing.is_set)
    return host


def through_pipe(world, lines=None, clock="event"):
    """The finished host, and what it wrote."""
    lines = [encode_event(event) for event in world.events] if lines is None else lines
    output = io.BytesIO()
    host = Hosted(world, Topology(clock=clock, input=io.BytesIO(b"\n".join(lines)), output=output))
    host.join()
    return host, output.getvalue().splitlines()


def replayed(world):
    return [encode_delivery(delivery) for delivery in world.deliveries()]


def difference(expected, actual):
    """What was lost, and what came more often than it should have."""
    expected, actual = Counter(expected), Counter(actual)
    return list((expected - actual).elements()), list((actual - expected).elements())


def wired(address, name, partitions=1, **changes):
    """A topology with topics of its own, of which the input and the output exist."""
    topology = Topology(
        clock="event",
        idle_after=SECOND // 2,
        cluster=cluster_at(address),
        input_topic=f"{name}.in",
        output_topic=f"{name}.out",
        group=name,
    )
    ensure_topic(topology.cluster, topology.input_topic, partitions)
    ensure_topic(topology.cluster, topology.output_topic, 2)
    return replace(topology, **changes)


def publish(topology, events, end=True):
    with closing(KafkaSink(topology.cluster, topology.input_topic)) as sink:
        for event in events:
            sink.send(event)
        sink.send(Mark(events[-1].time, end=end))


def produce(topology, messages):
    """As another producer would: no marks. `messages` are pairs of a partition and an event or bytes."""
    with closing(raw_producer(topology.cluster)) as producer:
        for partition, message in messages:
            value = message if isinstance(message, bytes | None) else encode_event(message)
            producer.send(topology.input_topic, value, b"key", partition=partition)


class Reader:
    """Follows a topic from its start."""

    def __init__(self, cluster, topic, isolation="read_committed"):
        self.records = []
        count = ensure_topic(cluster, topic).partitions
        self._partitions = [TopicPartition(topic, number) for number in range(count)]
        self._consumer = raw_consumer(cluster, isolation_level=isolation, max_poll_records=50_000)
        self._consumer.assign(self._partitions)
        self._consumer.seek_to_beginning()

    def read(self):
        """The values of every record up to the present end."""
        ends = self._consumer.end_offsets(self._partitions)
        while any(self._consumer.position(partition) < end for partition, end in ends.items()):
            for records in self._consumer.poll(20).values():
                self.records += records
        return [record.value for record in self.records]

    def close(self):
        self._consumer.close()


def read_topic(cluster, topic, isolation="read_committed"):
    with closing(Reader(cluster, topic, isolation)) as reader:
        return reader.read()


def await_output(host, topology, count):
    with closing(Reader(topology.cluster, topology.output_topic)) as reader:
        host.until(lambda: len(reader.read()) >= count)
        return reader.read()


def output_of(topology):
    return read_topic(topology.cluster, topology.output_topic)


def pairs(values):
    return [(fields["user"], fields["claim"]) for fields in map(json.loads, values)]
