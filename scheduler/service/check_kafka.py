"""The part of `check` that looks at the cluster. It only reads, and joins no group."""

import time
from contextlib import closing

from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import ConfigResource
from kafka.errors import KafkaError

from scheduler.core.errors import InputError
from scheduler.core.events import Share
from scheduler.core.graph import Graph
from scheduler.core.names import UNKNOWN
from scheduler.core.settings import Settings
from scheduler.core.units import DAY
from scheduler.formats.limits import shown
from scheduler.formats.messages import decode_event
from scheduler.formats.times import format_duration
from scheduler.service.findings import Findings
from scheduler.service.preflight import check_state
from scheduler.service.wiring import Wiring
from scheduler.transport.cluster import PATIENCE, Cluster, ClusterError
from scheduler.transport.topics import Topic, describe_topic

#: How many of the latest input messages are tried.
_SAMPLE = 200
#: The daemon needs both of Kafka's own logs. Their default of 3 copies makes a smaller cluster hang.
_OWN_LOGS = {
    "transaction.state.log.replication.factor": "__transaction_state",
    "offsets.topic.replication.factor": "__consumer_offsets",
}


def check_kafka(
    cluster: Cluster, wiring: Wiring, settings: Settings | None, graph: Graph | None, findings: Findings
) -> None:
    """`settings` or `graph` is None if it could not be read. What needs it is then left out."""
    brokers, topics = [], {}
    with findings.about("kafka"), cluster.admin() as admin:
        brokers = admin.describe_cluster()["brokers"]
        findings.ok(f"reached {cluster.bootstrap_servers}; brokers: {len(brokers)}")
        _check_own_logs(admin, brokers[0]["broker_id"], len(brokers))
    if not brokers:
        return
    for name in wiring.topics:
        with findings.about("topic"), cluster.admin() as admin:
            if topic := describe_topic(admin, name):
                topics[name] = topic
                _check_topic(topic, wiring, findings)
            elif (cluster.replication_factor or 0) > len(brokers):
                raise InputError(
                    f"{name} is missing, and --replication-factor is more than there are brokers"
                )
            else:
                findings.ok(f"{name} is missing: run will create it, if this Kafka user may")
    if settings and wiring.state_topic in topics:
        with findings.about("state"):
            check_state(cluster, wiring, settings)
            findings.ok(f"what the group {wiring.group} has stored suits these options")
    if wiring.input_topic in topics:
        with findings.about("input"):
            _check_input(_latest(cluster, topics[wiring.input_topic]), graph, findings)


def _check_own_logs(admin: KafkaAdminClient, broker: int, brokers: int) -> None:
    try:
        answer = admin.describe_configs([ConfigResource("broker", str(broker))], config_filter="all")
    except KafkaError:
        return  # Few users may read a broker's settings, and the daemon does not need to.
    configs = answer["broker"][str(broker)]
    for key, topic in _OWN_LOGS.items():
        if key in configs and int(configs[key]["value"]) > brokers and topic not in admin.list_topics():
            raise InputError(
                f"the brokers have {key}={configs[key]['value']}, so they cannot create {topic} and the "
                f"daemon would wait for ever. Set it to {brokers}, and transaction.state.log.min.isr to 1"
            )


def _check_topic(topic: Topic, wiring: Wiring, findings: Findings) -> None:
    name, configs = topic.name, topic.configs
    findings.ok(f"{name}: partitions {topic.partitions}, replication factor {topic.replication_factor}")
    if int(configs.get("min.insync.replicas", 1)) > topic.replication_factor:
        findings.warn(f"{name} has fewer replicas than its min.insync.replicas, so writes may fail. Lower it")
    if name != wiring.state_topic and "compact" in configs.get("cleanup.policy", ""):
        findings.warn(f"{name} is compacted, which keeps one message for each key. Set cleanup.policy=delete")
    retention = int(configs.get("retention.ms", -1)) * 1000
    if name == wiring.input_topic and 0 <= retention < DAY:
        findings.warn(
            f"{name} keeps events for {format_duration(retention)}, and a longer outage loses prebunks. "
            "Raise retention.ms"
        )


def _latest(cluster: Cluster, topic: Topic) -> list[bytes | None]:
    partitions = [TopicPartition(topic.name, number) for number in range(topic.partitions)]
    values: list[bytes | None] = []
    try:
        with closing(cluster.consumer()) as consumer:
            consumer.assign(partitions)
            ends = consumer.end_offsets(partitions)
            for partition, first in consumer.beginning_offsets(partitions).items():
                consumer.seek(partition, max(first, ends[partition] - max(_SAMPLE // len(partitions), 2)))
            deadline = time.monotonic() + PATIENCE
            while time.monotonic() < deadline and any(consumer.position(p) < ends[p] for p in partitions):
                values += (record.value for records in consumer.poll(200).values() for record in records)
    except KafkaError as error:
        raise ClusterError(f"cannot read {topic.name}: {error}") from error
    return values


def _check_input(values: list[bytes | None], graph: Graph | None, findings: Findings) -> None:
    causes, sharers = [], []
    for value in values:
        try:
            if isinstance(event := decode_event(value), Share):
                sharers.append(event.user)
        except InputError as error:
            causes.append(error)
    if causes:
        findings.warn(
            f"{len(causes)} of the last {len(values)} messages would be dead letters, such as: {causes[-1]}"
        )
    else:
        findings.ok(f"every message tried is an event: {len(values)}" if values else "no messages yet")
    strangers = [user for user in sharers if graph.names.number(user) == UNKNOWN] if graph else []
    if 2 * len(strangers) > len(sharers):
        findings.warn(
            f"{len(strangers)} of the last {len(sharers)} shares are by users not in the graph, such as "
            f"{shown(strangers[-1])}. Check that the graph is recent and spells ids alike"
        )
