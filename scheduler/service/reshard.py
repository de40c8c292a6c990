"""Changes a stopped group's number of shards.

Each old shard may have read the input to a different offset, and only an engine with the graph can align
them. So no checkpoint is decoded here. Each is copied to every new shard that takes over some of its users,
and the daemon does the rest when it starts: see `shard/after_reshard.py`.

A topic cannot lose partitions, so the state topic is created anew, by way of a *staging* topic:

1. Create the staging topic. No shard starts while it exists.
2. Fence the old shards, and copy their checkpoints to it. Then write a record to its extra, last partition.
3. Create the state topic anew, and copy the staging topic to it.
4. Delete the staging topic.

After a crash, that record tells whether to start again from step 1 or from step 3.
"""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import repeat
from typing import cast

import msgspec

from scheduler.core.errors import InputError
from scheduler.core.network.live_graph import ShardId
from scheduler.formats.state.pieces import VERSION, Identity
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS, CheckpointLog, Stored
from scheduler.transport.kafka.clients.base import ClusterError, Topic, TopicPartition
from scheduler.transport.kafka.cluster import Cluster, describe_topic, ensure_topic, max_record_bytes
from scheduler.transport.kafka.markers import Markers

log = logging.getLogger(__name__)

#: Seconds to wait for the group to be empty: a process that was killed counts until its session times out.
_LEAVE_WITHIN = 12.0
#: The producer is flushed whenever this many bytes are unacknowledged.
_BYTES_IN_FLIGHT = 8 << 20
#: The settings of the old state topic that the new one keeps.
_KEPT_CONFIGS = ("max.message.bytes", "min.insync.replicas")


def reshard(cluster: Cluster, group: str, shards: int) -> str:
    """Returns a message for the operator."""
    topology = Topology(cluster=cluster, group=group, shards=shards)
    _require_stopped(cluster, group, _LEAVE_WITHIN)
    if staging := _topic(cluster, topology.staging_topic):
        if _is_complete(cluster, staging):
            log.info("Finishing the change to %d shards, which was interrupted", staging.partitions - 1)
            _install(cluster, staging, topology.state_topic)
        _delete(cluster, staging.name)
    if not (old := _topic(cluster, topology.state_topic)):
        raise InputError(
            f"the group {group} has no state: there is no topic {topology.state_topic}. Check --group"
        )
    if old.partitions != shards:
        staging = _create(cluster, topology.staging_topic, shards + 1, old)
        try:
            _require_stopped(cluster, group, 0)
            _stage(cluster, topology, old, staging)
        except InputError:
            _delete(cluster, staging.name)
            raise
        _install(cluster, staging, topology.state_topic)
        _delete(cluster, staging.name)
    return f"The group {group} has {shards} shard{'s' * (shards > 1)}. Start it with --shards {shards}."


def _require_stopped(cluster: Cluster, group: str, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    with cluster.client.admin() as admin:
        while members := admin.members(group):
            if time.monotonic() >= deadline:
                raise InputError(
                    f"the group {group} is running ({members} of its processes answer): stop it first"
                )
            time.sleep(0.5)


def _stage(cluster: Cluster, topology: Topology, old: Topic, staging: Topic) -> None:
    logs = [CheckpointLog(cluster, old.name, shard, None) for shard in range(old.partitions)]
    for state in logs:
        state.check()
        _fence(cluster, topology, state)
        state.check()
    if identity := next((state.identity for state in logs if state.identity), None):
        copies = (
            (shard, stored._replace(part=part))
            for state in logs
            for stored in _checkpoints_to_copy(state, old.partitions)
            for shard in range(topology.shards)
            if (part := _overlap(cast(ShardId, stored.part), (shard, topology.shards)))
        )
        _write(cluster, staging, msgspec.structs.replace(identity, shards=topology.shards), copies)
    with closing(cluster.client.producer()) as producer:
        producer.send(staging.name, b"complete", b"complete", topology.shards)
        producer.confirm()


def _fence(cluster: Cluster, topology: Topology, state: CheckpointLog) -> None:
    """End the old shard's last transaction, in the output topic that its state names."""
    name = topology.transactional_id(state.partition)
    output = state.identity.output_topic if state.identity else ""
    with closing(cluster.client.probe()) as probe, closing(cluster.client.producer(name)) as producer:
        topics = probe.metadata(filter(None, (output, topology.dead_letter_topic)))
        markers = Markers(probe, name, lambda: None, state.limits)
        own = TopicPartition(state.topic, state.partition)
        markers.take_over(topics, own, lambda: producer.fence([state.topic]))


def _checkpoints_to_copy(state: CheckpointLog, shards: int) -> Iterator[Stored]:
    """A shard's own checkpoints, or the copies from an earlier reshard if it has not merged them yet."""
    own, last = (state.partition, shards), None
    for stored in state.stored():
        if not (last and last.part and not stored.part):
            yield (last := stored)._replace(part=stored.part or own)
    if last is None:
        # An empty checkpoint: this shard's users have been sent nothing, however far the others have read.
        yield Stored(VERSION, b"", own)


def _overlap(one: ShardId, other: ShardId) -> ShardId | None:
    """The users who are in both shards, as an (index, shard count) pair. None if there are none."""
    count = math.lcm(one[1], other[1])
    indices = (index for index in range(one[0], count, one[1]) if index % other[1] == other[0])
    return next(((index, count) for index in indices), None)


def _install(cluster: Cluster, staging: Topic, name: str) -> None:
    _delete(cluster, name)
    topic = _create(cluster, name, staging.partitions - 1, staging)
    for shard in range(topic.partitions):
        staged = CheckpointLog(cluster, staging.name, shard, None)
        staged.check()
        if staged.identity:
            _write(cluster, topic, staged.identity, zip(repeat(shard), staged.stored()))


def _write(cluster: Cluster, topic: Topic, identity: Identity, copies: Iterable[tuple[int, Stored]]) -> None:
    """Write each (shard, checkpoint) pair to that shard's partition."""
    logs = [CheckpointLog(cluster, topic.name, shard, identity) for shard in range(topic.partitions)]
    for state in logs:
        state.limit_record_size(max_record_bytes(topic))
    with closing(cluster.client.producer(None, max_record_bytes(topic) * 9 // 10)) as producer:
        in_flight = 0
        for shard, stored in copies:
            for key, value in logs[shard].pieces(stored):
                producer.send(topic.name, value, key, shard)
                if (in_flight := in_flight + len(value or b"")) > _BYTES_IN_FLIGHT:
                    producer.confirm()
                    in_flight = 0
        producer.confirm()


def _is_complete(cluster: Cluster, staging: Topic) -> bool:
    with closing(cluster.client.consumer(staging.name)) as consumer:
        return any(consumer.end_offsets([staging.partitions - 1]).values())


def _topic(cluster: Cluster, name: str) -> Topic | None:
    with cluster.client.admin() as admin:
        return describe_topic(admin, name)


def _create(cluster: Cluster, name: str, partitions: int, like: Topic) -> Topic:
    cluster = replace(cluster, replication_factor=cluster.replication_factor or like.replication_factor)
    kept = {key: like.configs[key] for key in _KEPT_CONFIGS if key in like.configs}
    topic = ensure_topic(cluster, name, partitions, TOPIC_CONFIGS | kept)
    if topic.partitions != partitions:
        raise ClusterError(f"something else has created the topic {name} meanwhile: run this command again")
    return topic


def _delete(cluster: Cluster, name: str) -> None:
    with cluster.client.admin() as admin:
        admin.delete_topic(name)
