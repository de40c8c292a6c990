"""Changes how many shards (parts of the users, split by a hash of their ids) a stopped consumer group has.

It is an import whose checkpoints come from the group's own state topic. `staging.py` has the steps.
"""

from contextlib import closing
from dataclasses import replace

from scheduler.service import staging
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import CheckpointLog
from scheduler.transport.kafka.clients.base import TopicPartition
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.kafka.markers import Markers


def reshard(cluster: Cluster, group: str, shards: int) -> str:
    """Give `group` this many shards, first cleaning up any interrupted run. Returns a message to print."""
    topology = Topology(cluster=cluster, group=group, shards=shards)
    if not (old := staging.recover(cluster, topology)):
        raise staging.no_state(topology)

    def read() -> staging.Copies:
        for state in logs:
            _fence(cluster, topology, state)
            state.check()
        checkpoints = staging.checkpoints_of(logs, fenced=True)
        return staging.Copies(staging.identity_of(logs), staging.oldest_erasure(logs), checkpoints)

    if old.partitions != shards:
        if identity := staging.identity_of(logs := staging.logs_of(cluster, old)):
            topology = replace(topology, erase_within=identity.erase_within)
        staging.replace_state(cluster, topology, old, read)
    return f"The group {group} has {shards} shard{'s' * (shards > 1)}. Start it with --shards {shards}."


def _fence(cluster: Cluster, topology: Topology, state: CheckpointLog) -> None:
    """Fence an old shard's producer, and end any transaction that it left open in the topics it wrote."""
    name = topology.transactional_id(state.partition)
    output = state.identity.output_topic if state.identity else ""
    with closing(cluster.client.probe()) as probe, closing(cluster.client.producer(name)) as producer:
        topics = probe.metadata(filter(None, (output, topology.dead_letter_topic)))
        markers = Markers(probe, name, lambda: None, state.limits)
        own = TopicPartition(state.topic, state.partition)
        markers.take_over(topics, own, lambda: producer.fence([state.topic]))
