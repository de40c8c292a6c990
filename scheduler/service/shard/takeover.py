"""A shard's two ends on Kafka, as its new owner opens them."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from scheduler.formats.state.checkpoints import Cursor
from scheduler.service.monitoring.metrics import ShardMetrics
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import CheckpointLog
from scheduler.transport.kafka.clients.base import Place
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.kafka.markers import Markers
from scheduler.transport.kafka.source import KafkaSource
from scheduler.transport.kafka.writer import KafkaWriter


def open_writer(
    cluster: Cluster, topology: Topology, log: CheckpointLog, beat: Callable[[], None]
) -> KafkaWriter:
    """Once this returns, no earlier owner can commit, nothing of theirs hangs, and `log` may be read."""
    writer = KafkaWriter(
        cluster,
        f"{topology.group}.{log.partition}",
        log,
        input_topic=topology.input_topic,
        output_topic=topology.output_topic,
        dead_letter_topic=topology.dead_letter_topic,
        beat=beat,
    )
    try:
        writer.fence()
    except BaseException:
        writer.close()
        raise
    return writer


def fence(cluster: Cluster, topology: Topology, log: CheckpointLog) -> None:
    """As `open_writer`, for one who writes nothing. The output topic is the one that `log` names."""
    name, output = f"{topology.group}.{log.partition}", log.identity.output_topic if log.identity else ""
    with closing(cluster.client.probe()) as probe, closing(cluster.client.producer(name)) as producer:
        topics = probe.layouts(filter(None, (output, topology.dead_letter_topic)))
        markers = Markers(probe, name, lambda: None)
        markers.take_over(topics, Place(log.topic, log.partition), lambda: producer.fence([log.topic]))


@contextmanager
def reading(
    cluster: Cluster, topology: Topology, cursors: dict[int, Cursor], reported: ShardMetrics
) -> Iterator[KafkaSource]:
    """The input from `cursors` on. They are changed in place if reading has to go on from elsewhere."""
    with closing(KafkaSource(cluster, topology.input_topic, reported)) as source:
        source.start(cursors)
        yield source
