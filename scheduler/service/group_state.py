"""A consumer group's state in Kafka: each shard's checkpoint log and writer, and the checks at start-up."""

from collections.abc import Callable
from contextlib import suppress

from scheduler.core.errors import InputError
from scheduler.core.settings import Settings
from scheduler.formats.state.pieces import Identity
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS, CheckpointLog
from scheduler.transport.kafka.cluster import Cluster, describe_topic, ensure_topic
from scheduler.transport.kafka.writer import KafkaWriter


def checkpoint_log(cluster: Cluster, topology: Topology, settings: Settings, shard: int) -> CheckpointLog:
    identity = Identity(
        topology.shards, settings.tick, topology.clock, topology.input_topic, topology.output_topic
    )
    return CheckpointLog(cluster, topology.state_topic, shard, identity, settings.limits)


def kafka_writer(
    cluster: Cluster, topology: Topology, log: CheckpointLog, heartbeat: Callable[[], None] = lambda: None
) -> KafkaWriter:
    """The transactional writer for `log`'s shard. Call the writer's `fence` before reading `log`."""
    return KafkaWriter(
        *(cluster, topology.transactional_id(log.partition), log),
        input_topic=topology.input_topic,
        output_topic=topology.output_topic,
        dead_letter_topic=topology.dead_letter_topic,
        heartbeat=heartbeat,
    )


def refuse_while_resharding(cluster: Cluster, topology: Topology) -> None:
    staging = None
    with cluster.client.admin() as admin, suppress(InputError):  # ACLs may hide the staging topic.
        staging = describe_topic(admin, topology.staging_topic)
    if staging:
        raise InputError(
            f"the group {topology.group} is being changed to {staging.partitions - 1} shards. "
            "If that was interrupted, run prebunk-scheduler reshard again"
        )


def prepare(cluster: Cluster, topology: Topology, settings: Settings) -> None:
    """Create any missing topics, and check that the group's stored state suits these options."""
    refuse_while_resharding(cluster, topology)
    ensure_topic(cluster, topology.input_topic)
    ensure_topic(cluster, topology.output_topic)
    ensure_topic(cluster, topology.dead_letter_topic, 1)
    ensure_topic(cluster, topology.state_topic, topology.shards, TOPIC_CONFIGS)
    check_state(cluster, topology, settings)


def check_state(cluster: Cluster, topology: Topology, settings: Settings) -> None:
    """Raise `InputError`, with the remedy, unless the group's state suits these options. Writes nothing."""
    refuse_while_resharding(cluster, topology)
    with cluster.client.admin() as admin:
        topic = describe_topic(admin, topology.state_topic)
    if topic is None:
        return
    if topic.partitions != topology.shards:
        raise InputError(
            f"the group {topology.group} has {topic.partitions} shards (the partitions of {topic.name}) "
            f"and cannot be run with {topology.shards}. Use --shards {topic.partitions}, or stop the group "
            f"and run prebunk-scheduler reshard --shards {topology.shards}"
        )
    if (policy := topic.configs.get("cleanup.policy", "compact")) != "compact":
        raise InputError(
            f"{topic.name} has cleanup.policy={policy}, so retention would delete state: set it to compact"
        )
    checkpoint_log(cluster, topology, settings, 0).check()
