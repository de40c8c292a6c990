"""A consumer group's state in Kafka: each shard's checkpoint log and writer, and the checks at start-up."""

import logging
import secrets
import time
from collections.abc import Callable
from contextlib import closing, suppress

from scheduler.core.errors import InputError
from scheduler.core.settings import Settings
from scheduler.formats.state.pieces import Identity
from scheduler.formats.times import format_duration
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS, CheckpointLog, purge_configs
from scheduler.transport.kafka.clients.base import REQUEST_TIMEOUT, ClusterError, Topic, TopicPartition
from scheduler.transport.kafka.cluster import Cluster, describe_topic, ensure_topic
from scheduler.transport.kafka.writer import KafkaWriter

log = logging.getLogger(__name__)


def checkpoint_log(cluster: Cluster, topology: Topology, settings: Settings, shard: int) -> CheckpointLog:
    identity = Identity(
        *(topology.shards, settings.tick, topology.clock, topology.input_topic, topology.output_topic),
        shadow=topology.shadow,
        erase_within=topology.erase_within,
    )
    return CheckpointLog(cluster, topology.state_topic, shard, identity, settings.limits)


def new_erasure_key() -> bytes:
    return secrets.token_bytes(32)


def erasure_key(cluster: Cluster, state: CheckpointLog, heartbeat: Callable[[], None]) -> bytes:
    """The group's key, which `state` stores from now on. Shard 0 generates it. Read `state` first."""
    key, deadline = state.identity and state.identity.erasure_key, time.monotonic() + REQUEST_TIMEOUT
    if not key and state.partition == 0:
        key = new_erasure_key()
    while not key:
        stored = CheckpointLog(cluster, state.topic, 0, None).check()
        if not (key := stored and stored.erasure_key):
            if time.monotonic() > deadline:
                raise ClusterError("an erasure has to wait for shard 0, which has not stored anything yet")
            heartbeat()
            time.sleep(0.2)
    state.set_erasure_key(key)
    return key


def kafka_writer(
    cluster: Cluster, topology: Topology, state: CheckpointLog, heartbeat: Callable[[], None] = lambda: None
) -> KafkaWriter:
    """The transactional writer for `state`'s shard. Call the writer's `fence` before reading `state`."""
    return KafkaWriter(
        *(cluster, topology.transactional_id(state.partition), state),
        input_topic=topology.input_topic,
        output_topic=topology.output_topic,
        dead_letter_topic=topology.dead_letter_topic,
        claims_topic=topology.claims_topic,
        heartbeat=heartbeat,
        shadow=topology.shadow,
    )


def find_topic(cluster: Cluster, name: str) -> Topic | None:
    with cluster.client.admin() as admin:
        return describe_topic(admin, name)


def topic_id(cluster: Cluster, name: str) -> str:
    """Kafka's id of a topic. Empty if the topic is missing, or the brokers are too old to say."""
    with closing(cluster.client.probe()) as probe:
        return found.id if (found := probe.metadata([name]).get(name)) else ""


def refuse_while_staging(cluster: Cluster, topology: Topology) -> None:
    staging = None
    with cluster.client.admin() as admin, suppress(InputError):  # ACLs may hide the staging topic.
        staging = describe_topic(admin, topology.staging_topic)
    if staging:
        raise InputError(
            f"the group {topology.group} is being changed to {staging.partitions - 1} shards, or imported. "
            "If that was interrupted, run prebunk-scheduler import or reshard again"
        )


def prepare(cluster: Cluster, topology: Topology, settings: Settings) -> None:
    """Create any missing topics, and check that the group's stored state suits these options."""
    refuse_while_staging(cluster, topology)
    ensure_topic(cluster, topology.input_topic)
    ensure_topic(cluster, topology.output_topic)
    limits = _erasure_configs(topology)
    topics = (
        ensure_topic(cluster, topology.dead_letter_topic, 1, limits[topology.dead_letter_topic]),
        ensure_topic(
            cluster, topology.state_topic, topology.shards, TOPIC_CONFIGS | limits[topology.state_topic]
        ),
    )
    for topic in topics:
        if topic.configs and (command := erasure_command(cluster, topology, topic)):
            log.warning("%s", late_erasure_warning(topology, topic, command))
    if topology.claims_topic:
        ensure_topic(cluster, topology.claims_topic, 1, {"cleanup.policy": "compact"})
    check_state(cluster, topology, settings)
    warn_if_choices_may_be_missing(cluster, topology)


def erasure_command(cluster: Cluster, topology: Topology, topic: Topic) -> str | None:
    """The command that makes a topic meet `--erase-within`. None if its configs are known to suffice."""
    limits = _erasure_configs(topology).get(topic.name, {})
    needed = [
        f"{key}={most}"
        for key, most in limits.items()
        if not 0 <= int(topic.configs.get(key, -1)) <= int(most)
    ]
    if not needed:
        return None
    return (
        f"kafka-configs.sh --bootstrap-server {cluster.bootstrap_servers} --alter --entity-type topics "
        f"--entity-name {topic.name} --add-config {','.join(needed)}"
    )


def late_erasure_warning(topology: Topology, topic: Topic, command: str) -> str:
    deadline = format_duration(topology.erase_within)
    return f"{topic.name} may keep an erased id for longer than --erase-within {deadline}. Run: {command}"


def _erasure_configs(topology: Topology) -> dict[str, dict[str, str]]:
    """By topic, the highest values of the configs on which `--erase-within` depends."""
    milliseconds = topology.erase_within // 1000
    # Retention deletes a segment once its newest record is old enough, so the two times add up.
    retention = {"retention.ms": str(milliseconds // 2), "segment.ms": str(milliseconds // 4)}
    return {topology.state_topic: purge_configs(topology.erase_within), topology.dead_letter_topic: retention}


def warn_if_choices_may_be_missing(cluster: Cluster, topology: Topology) -> None:
    """Warn if the group has no state, although its topics show that events have come before."""
    source, output = topology.input_topic, topology.output_topic
    with closing(cluster.client.probe()) as probe:
        topics = probe.metadata([source, output, topology.state_topic])
        partitions = {
            name: [TopicPartition(name, number) for number in range(topic.partitions)]
            for name, topic in topics.items()
        }
        signs = []
        if any(probe.offsets(partitions.get(source, ()), "start").values()):
            signs.append(f"the beginning of {source} has been deleted")
        if any(probe.offsets(partitions.get(output, ()), "stable").values()):
            signs.append(f"{output} has had deliveries")
    # The state is read last, because another process may be making the group's first commit.
    logs = (CheckpointLog(cluster, *each, None) for each in partitions.get(topology.state_topic, ()))
    if signs and not any(state.check() for state in logs):
        log.warning(
            "OPT-OUTS MAY BE MISSING: the group %s has no state, but %s. Users who opted out may get "
            "prebunks, retracted claims may be sent, and prebunks may repeat. If a group has served these "
            "users before, carry its state over with prebunk-scheduler export and import",
            *(topology.group, " and ".join(signs)),
        )


def check_state(cluster: Cluster, topology: Topology, settings: Settings) -> None:
    """Raise `InputError`, with the remedy, unless the group's state suits these options. Writes nothing."""
    refuse_while_staging(cluster, topology)
    if not (topic := find_topic(cluster, topology.state_topic)):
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
    stored = checkpoint_log(cluster, topology, settings, 0).check()
    if stored and stored.output_topic not in ("", topology.output_topic):
        log.warning(
            "OUTPUT CHANGED: the group %s has written to %s, and will now write to %s. Whoever has a prebunk "
            "in the old topic will not get it again, even if it never reached them. Rehearse with --shadow",
            *(topology.group, stored.output_topic, topology.output_topic),
        )
