"""The part of `check` that inspects the Kafka cluster. It only reads, and joins no consumer group."""

import time
from contextlib import closing
from dataclasses import replace

from scheduler.core.errors import InputError
from scheduler.core.events import SHARE
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import DAY
from scheduler.formats.limits import shown
from scheduler.formats.messages.decoding import EventDecoder, NoEventError
from scheduler.formats.messages.registry import RegistryDownError
from scheduler.formats.state.checkpoints import Cursor
from scheduler.formats.times import format_duration
from scheduler.service.check.findings import Findings
from scheduler.service.clocks.entries import ERROR, Entries
from scheduler.service.group_state import (
    check_state,
    checkpoint_log,
    erasure_command,
    late_erasure_warning,
    topic_id,
    warn_if_choices_may_be_missing,
)
from scheduler.service.input.decoding import MessageDecoder
from scheduler.service.topology import Topology
from scheduler.transport.kafka.clients.base import REQUEST_TIMEOUT, ClusterError, Topic, TopicPartition
from scheduler.transport.kafka.clients.kafka_python_admin import Admin
from scheduler.transport.kafka.cluster import ENOUGH_BYTES, Cluster, describe_topic, max_record_bytes
from scheduler.transport.kafka.input_breaks import find_breaks, find_recreation
from scheduler.transport.messages import Messages

#: How many of the latest input messages are decoded as a test.
_SAMPLE_SIZE = 200
#: Broker settings, and the internal topic whose replicas each sets. With too few brokers, clients hang.
_INTERNAL_TOPICS = {
    "transaction.state.log.replication.factor": "__transaction_state",
    "offsets.topic.replication.factor": "__consumer_offsets",
}


def check_kafka(
    cluster: Cluster,
    topology: Topology,
    settings: Settings | None,
    graph: LoadedGraph | None,
    findings: Findings,
) -> None:
    """Check brokers, topics, state and input. If `settings` or `graph` is None, its checks are skipped."""
    brokers, topics = [], {}
    with findings.about("kafka"), cluster.client.admin() as admin:
        brokers = admin.brokers()
        findings.ok(
            f"reached {cluster.bootstrap_servers}; brokers: {len(brokers)}; client: {cluster.client.name}"
        )
        _check_internal_topics(admin, brokers[0], len(brokers))
    if not brokers:
        return
    for name in topology.topics:
        with findings.about("topic"), cluster.client.admin() as admin:
            if topic := describe_topic(admin, name):
                topics[name] = topic
                _check_topic(topic, topology, findings)
                if command := erasure_command(cluster, topology, topic):
                    report = findings.warn if topic.configs else findings.ok
                    report(late_erasure_warning(topology, topic, command))
            elif (cluster.replication_factor or 0) > len(brokers):
                raise InputError(
                    f"{name} is missing, and --replication-factor is more than there are brokers"
                )
            else:
                findings.ok(f"{name} is missing: run will create it, if this Kafka user may")
    with findings.about("kafka"), closing(cluster.client.probe()) as probe:
        metadata = probe.metadata(topics) if topics else {}
        leaderless = [TopicPartition(t, one.leaderless[0]) for t, one in metadata.items() if one.leaderless]
        if leaderless:
            topics = {}  # Skip the checks below: reading a leaderless partition would block.
            listed = ", ".join(map(str, leaderless))
            raise ClusterError(f"there is no leader for {listed}: run would wait for one")
    if settings and topology.state_topic in topics:
        with findings.about("state"):
            check_state(cluster, topology, settings)
            findings.ok(f"what the group {topology.group} has stored suits these options")
            _check_offsets(cluster, topology, settings, findings)
    if topics:
        with findings.about("state"):
            warn_if_choices_may_be_missing(cluster, topology)
    if topology.input_topic in topics:
        with findings.about("input"):
            _check_input(_latest_messages(cluster, topics[topology.input_topic]), topology, graph, findings)


def _check_internal_topics(admin: Admin, broker: int, brokers: int) -> None:
    configs = admin.broker_configs(broker)
    for key, topic in _INTERNAL_TOPICS.items():
        if int(configs.get(key, 0)) > brokers and not admin.topic(topic):
            raise InputError(
                f"the brokers have {key}={configs[key]}, so they cannot create {topic} and the "
                f"daemon would wait for ever. Set it to {brokers}, and transaction.state.log.min.isr to 1"
            )


def _check_topic(topic: Topic, topology: Topology, findings: Findings) -> None:
    name, configs = topic.name, topic.configs
    findings.ok(f"{name}: partitions {topic.partitions}, replication factor {topic.replication_factor}")
    if int(configs.get("min.insync.replicas", 1)) > topic.replication_factor:
        findings.warn(f"{name} has fewer replicas than its min.insync.replicas, so writes may fail. Lower it")
    if name == topology.claims_topic:
        if configs.get("cleanup.policy", "compact") != "compact":
            findings.warn(f"retention would delete retractions from {name}. Set cleanup.policy=compact")
    elif name != topology.state_topic and "compact" in configs.get("cleanup.policy", ""):
        findings.warn(f"{name} is compacted, which keeps one message for each key. Set cleanup.policy=delete")
    limit = int(configs.get("max.message.bytes", ENOUGH_BYTES))
    if name != topology.input_topic:
        max_record_bytes(topic)  # Raises if the limit is too low to run with.
        if not configs:
            need = f"max.message.bytes must be {ENOUGH_BYTES} or more"
            findings.ok(f"{name} does not show this user its settings: {need}")
    if name == topology.state_topic and limit < ENOUGH_BYTES:
        findings.ok(f"{name} has max.message.bytes={limit}: state is cut to fit")
    if name == topology.output_topic and limit < ENOUGH_BYTES:
        findings.warn(
            f"{name} has max.message.bytes={limit}, and a prebunk whose content does not fit stops the "
            f"daemon. Any fits in {ENOUGH_BYTES}"
        )
    retention = int(configs.get("retention.ms", -1)) * 1000
    if name == topology.input_topic and 0 <= retention < DAY:
        findings.warn(
            f"{name} keeps events for {format_duration(retention)}, and a longer outage loses prebunks. "
            "Raise retention.ms"
        )


def _check_offsets(cluster: Cluster, topology: Topology, settings: Settings, findings: Findings) -> None:
    """Warn if the stored input offsets are invalid. All shards read one input, so only shard 0 is checked."""
    topic = topology.input_topic
    try:
        cursors = _stored_cursors(cluster, topology, settings)
    except (InputError, ClusterError) as error:  # A running daemon may change the log as we read it.
        findings.warn(f"how far {topic} has been read cannot be told just now: {error}")
        return
    with closing(cluster.client.probe()) as probe:
        if not (meta := probe.metadata([topic]).get(topic)):
            if cursors:
                findings.warn(f"INPUT RESET: {topic} has been deleted. What was unread in it is lost")
        elif recreated := find_recreation(topic, meta.id, cursors):
            findings.warn(str(recreated))
        else:
            current = {number: one for number, one in cursors.items() if one.topic_id in ("", meta.id)}
            for found in filter(None, find_breaks(probe, topic, current).values()):
                findings.warn(str(found))


def _stored_cursors(cluster: Cluster, topology: Topology, settings: Settings) -> dict[int, Cursor]:
    """The *cursor* (read position) in each input partition, from shard 0's latest checkpoint."""
    last, topic = checkpoint_log(cluster, topology, settings, 0).latest(), topology.input_topic
    if not last or (last.origin and not last.origin.read_from(topic, topic_id(cluster, topic))):
        return {}
    return last.cursors()


def _latest_messages(cluster: Cluster, topic: Topic) -> list[Messages]:
    batches: list[Messages] = []
    with closing(cluster.client.consumer(topic.name, trusted=False)) as consumer:
        ends, each = consumer.end_offsets(range(topic.partitions)), max(_SAMPLE_SIZE // topic.partitions, 2)
        consumer.assign({p: max(first, ends[p] - each) for p, first in consumer.start_offsets(ends).items()})
        deadline = time.monotonic() + REQUEST_TIMEOUT
        while time.monotonic() < deadline and any(consumer.position(p, 1) < ends[p] for p in ends):
            batches += consumer.poll(0.2)
    return batches


def _check_input(
    batches: list[Messages], topology: Topology, graph: LoadedGraph | None, findings: Findings
) -> None:
    events = EventDecoder(replace(topology.reading, warn=findings.warn), topology.registry)
    decoder = MessageDecoder(events, dates_by_timestamp=True)
    try:
        entries = Entries.join(list(map(decoder.decode, batches)))
    except RegistryDownError as error:
        findings.warn(f"the input would be held up: {error}")
        return
    errors = [one for one in entries.others[entries.rows_of(ERROR)] if not isinstance(one, NoEventError)]
    sharers = entries.events.of_kind(SHARE).users.to_pylist()
    if errors:
        findings.warn(
            f"{len(errors)} of the last {len(entries)} messages would be dead letters, such as: {errors[-1]}"
        )
    else:
        findings.ok(f"every message tried is an event: {len(entries)}" if batches else "no messages yet")
    unknown = [user for user in sharers if graph.names.number(user) == UNKNOWN] if graph else []
    if 2 * len(unknown) > len(sharers):
        findings.warn(
            f"{len(unknown)} of the last {len(sharers)} shares are by users not in the graph, such as "
            f"{shown(unknown[-1])}. Check that the graph is recent and spells ids alike"
        )
