"""The part of `check` that looks at the cluster. It only reads, and joins no group."""

import time
from collections import deque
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
from scheduler.formats.state.pieces import decode_checkpoints
from scheduler.formats.times import format_duration
from scheduler.service.check.findings import Findings
from scheduler.service.clocks.entries import ERROR, Entries
from scheduler.service.group_state import check_state, checkpoint_log
from scheduler.service.input.decoding import MessageDecoder
from scheduler.service.topology import Topology
from scheduler.transport.kafka.clients.base import PATIENCE, Admin, ClusterError, Place, Topic
from scheduler.transport.kafka.cluster import Cluster, describe_topic
from scheduler.transport.kafka.input_breaks import find_breaks, recreation
from scheduler.transport.kafka.record_limits import AMPLE, LARGEST, record_bytes
from scheduler.transport.messages import Messages

#: How many of the latest input messages are tried.
_SAMPLE = 200
#: The daemon needs both of Kafka's own logs. Their default of 3 copies makes a smaller cluster hang.
_OWN_LOGS = {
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
    """`settings` or `graph` is None if it could not be read. What needs it is then left out."""
    brokers, topics = [], {}
    with findings.about("kafka"), cluster.client.admin() as admin:
        brokers = admin.brokers()
        findings.ok(
            f"reached {cluster.bootstrap_servers}; brokers: {len(brokers)}; client: {cluster.client.name}"
        )
        _check_own_logs(admin, brokers[0], len(brokers))
    if not brokers:
        return
    for name in topology.topics:
        with findings.about("topic"), cluster.client.admin() as admin:
            if topic := describe_topic(admin, name):
                topics[name] = topic
                _check_topic(topic, topology, findings)
            elif (cluster.replication_factor or 0) > len(brokers):
                raise InputError(
                    f"{name} is missing, and --replication-factor is more than there are brokers"
                )
            else:
                findings.ok(f"{name} is missing: run will create it, if this Kafka user may")
    with findings.about("kafka"), closing(cluster.client.probe()) as probe:
        layouts = probe.layouts(topics) if topics else {}
        if sick := [Place(name, one.leaderless[0]) for name, one in layouts.items() if one.leaderless]:
            topics = {}  # Reading them would only wait.
            raise ClusterError(f"there is no leader for {', '.join(map(str, sick))}: run would wait for one")
    if settings and topology.state_topic in topics:
        with findings.about("state"):
            check_state(cluster, topology, settings)
            findings.ok(f"what the group {topology.group} has stored suits these options")
            _check_cursors(cluster, topology, settings, findings)
    if topology.input_topic in topics:
        with findings.about("input"):
            _check_input(_latest(cluster, topics[topology.input_topic]), topology, graph, findings)


def _check_own_logs(admin: Admin, broker: int, brokers: int) -> None:
    configs = admin.broker_configs(broker)
    for key, topic in _OWN_LOGS.items():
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
    if name != topology.state_topic and "compact" in configs.get("cleanup.policy", ""):
        findings.warn(f"{name} is compacted, which keeps one message for each key. Set cleanup.policy=delete")
    if name != topology.input_topic and not configs:
        findings.ok(f"{name} does not show this user its settings: max.message.bytes must be {AMPLE} or more")
    if name != topology.input_topic:
        size = record_bytes(topic)
        if name == topology.state_topic and size < LARGEST:
            findings.ok(f"{name} has max.message.bytes={configs['max.message.bytes']}: state is cut to fit")
    if name == topology.output_topic and int(configs.get("max.message.bytes", AMPLE)) < AMPLE:
        findings.warn(
            f"{name} has max.message.bytes={configs['max.message.bytes']}, and a prebunk whose content does "
            f"not fit stops the daemon. Any fits in {AMPLE}"
        )
    retention = int(configs.get("retention.ms", -1)) * 1000
    if name == topology.input_topic and 0 <= retention < DAY:
        findings.warn(
            f"{name} keeps events for {format_duration(retention)}, and a longer outage loses prebunks. "
            "Raise retention.ms"
        )


def _check_cursors(cluster: Cluster, topology: Topology, settings: Settings, findings: Findings) -> None:
    """Every shard reads the same input, so the first speaks for all."""
    topic = topology.input_topic
    try:
        cursors = _stored_cursors(cluster, topology, settings)
    except (InputError, ClusterError) as error:  # Only a log's owner can be sure that it holds still.
        findings.warn(f"how far {topic} has been read cannot be told just now: {error}")
        return
    with closing(cluster.client.probe()) as probe:
        if not (layout := probe.layouts([topic]).get(topic)):
            if cursors:
                findings.warn(f"INPUT RESET: {topic} has been deleted. What was unread in it is lost")
        elif recreated := recreation(topic, layout.id, cursors):
            findings.warn(str(recreated))
        else:
            current = {number: one for number, one in cursors.items() if one.topic_id in ("", layout.id)}
            for found in filter(None, find_breaks(probe, topic, current).values()):
                findings.warn(str(found))


def _stored_cursors(cluster: Cluster, topology: Topology, settings: Settings) -> dict[int, Cursor]:
    last = deque(checkpoint_log(cluster, topology, settings, 0).stored(), maxlen=1)
    return dict(next(decode_checkpoints([last[0][:2]])).cursors) if last and last[0].data else {}


def _latest(cluster: Cluster, topic: Topic) -> list[Messages]:
    runs: list[Messages] = []
    with closing(cluster.client.consumer(topic.name)) as consumer:
        ends, each = consumer.ends(range(topic.partitions)), max(_SAMPLE // topic.partitions, 2)
        consumer.assign({p: max(first, ends[p] - each) for p, first in consumer.starts(ends).items()})
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline and any(consumer.position(p, 1) < ends[p] for p in ends):
            runs += consumer.poll(0.2)
    return runs


def _check_input(
    runs: list[Messages], topology: Topology, graph: LoadedGraph | None, findings: Findings
) -> None:
    decoder = MessageDecoder(
        EventDecoder(replace(topology.reading, warn=findings.warn), topology.registry),
        dates_by_timestamp=True,
    )
    try:
        entries = Entries.join(list(map(decoder.decode, runs)))
    except RegistryDownError as error:
        findings.warn(f"the input would be held up: {error}")
        return
    causes = [one for one in entries.others[entries.rows_of(ERROR)] if not isinstance(one, NoEventError)]
    sharers = entries.events.of_kind(SHARE).users.to_pylist()
    if causes:
        findings.warn(
            f"{len(causes)} of the last {len(entries)} messages would be dead letters, such as: {causes[-1]}"
        )
    else:
        findings.ok(f"every message tried is an event: {len(entries)}" if runs else "no messages yet")
    strangers = [user for user in sharers if graph.names.number(user) == UNKNOWN] if graph else []
    if 2 * len(strangers) > len(sharers):
        findings.warn(
            f"{len(strangers)} of the last {len(sharers)} shares are by users not in the graph, such as "
            f"{shown(strangers[-1])}. Check that the graph is recent and spells ids alike"
        )
