"""What is made sure of before the daemon joins its group, so that a wrong option disturbs nobody."""

from kafka.errors import KafkaError

from scheduler.core.errors import InputError
from scheduler.core.settings import Settings
from scheduler.formats.state import Identity
from scheduler.service.wiring import Wiring
from scheduler.transport.cluster import Cluster, ClusterError
from scheduler.transport.statelog import TOPIC_CONFIGS, StateLog
from scheduler.transport.topics import describe_topic, ensure_topic


def state_log(cluster: Cluster, wiring: Wiring, settings: Settings, shard: int) -> StateLog:
    identity = Identity(wiring.shards, settings.tick, wiring.clock, wiring.input_topic)
    return StateLog(cluster, wiring.state_topic, shard, identity)


def prepare(cluster: Cluster, wiring: Wiring, settings: Settings) -> None:
    """Create the topics that are missing, and check the state."""
    ensure_topic(cluster, wiring.input_topic)
    ensure_topic(cluster, wiring.output_topic)
    ensure_topic(cluster, wiring.dead_letter_topic, 1)
    ensure_topic(cluster, wiring.state_topic, wiring.shards, TOPIC_CONFIGS)
    check_state(cluster, wiring, settings)


def check_state(cluster: Cluster, wiring: Wiring, settings: Settings) -> None:
    """Raise `InputError`, with the remedy, unless the group's state suits these options. It only reads."""
    with cluster.admin() as admin:
        topic = describe_topic(admin, wiring.state_topic)
    if topic is None:
        return
    if topic.partitions != wiring.shards:
        raise InputError(
            f"the group {wiring.group} has {topic.partitions} shards (the partitions of {topic.name}) "
            f"and cannot be run with {wiring.shards}. Use --shards {topic.partitions}, or start afresh under "
            "a new --group, which sends the retained input's prebunks again with the same ids"
        )
    if (policy := topic.configs.get("cleanup.policy", "compact")) != "compact":
        raise InputError(
            f"{topic.name} has cleanup.policy={policy}, so retention would delete state: set it to compact"
        )
    try:
        state_log(cluster, wiring, settings, 0).check()
    except KafkaError as error:
        raise ClusterError(f"cannot read {topic.name}: {error}") from error
