"""Changes how many shards (parts of the users, split by a hash of their ids) a stopped consumer group has.

Each old shard may have read the input to a different offset, and only an engine with the graph can align
them. So no checkpoint is decoded here. Each is copied to every new shard that takes over some of its users,
and the daemon does the rest when it starts: see `shard/after_reshard.py`.

A topic cannot lose partitions, so the state topic is created anew, by way of a *staging* topic:

1. Create the staging topic. No shard starts while it exists.
2. Fence the old shards, and copy their checkpoints to it. Then write `complete` to its extra partition.
3. Create the state topic anew, and copy the staging topic to it.
4. Delete the staging topic.

After a crash, the next run resumes at step 3 if the `complete` record exists, and otherwise at step 1.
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
from scheduler.service.group_state import new_erasure_key
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS, CheckpointLog, Stored
from scheduler.transport.kafka.clients.base import ClusterError, Topic, TopicPartition
from scheduler.transport.kafka.cluster import Cluster, describe_topic, ensure_topic, max_record_bytes
from scheduler.transport.kafka.markers import Markers

log = logging.getLogger(__name__)

#: Seconds to wait for the group to be empty: a process that was killed counts until its session times out.
_LEAVE_WITHIN = 12.0
_MAX_UNACKNOWLEDGED_BYTES = 8 << 20
_INHERITED_TOPIC_CONFIGS = ("max.message.bytes", "min.insync.replicas")


def reshard(cluster: Cluster, group: str, shards: int) -> str:
    """Give `group` this many shards, first cleaning up any interrupted run. Returns a message to print."""
    topology = Topology(cluster=cluster, group=group, shards=shards)
    _require_stopped(cluster, group, _LEAVE_WITHIN)
    if staging := _find_topic(cluster, topology.staging_topic):
        if _staging_is_complete(cluster, staging):
            log.info("Finishing the change to %d shards, which was interrupted", staging.partitions - 1)
            _recreate_from_staging(cluster, staging, topology.state_topic)
        _delete_topic(cluster, staging.name)
    if not (old := _find_topic(cluster, topology.state_topic)):
        raise InputError(
            f"the group {group} has no state: there is no topic {topology.state_topic}. Check --group"
        )
    if old.partitions != shards:
        staging = _create_topic(cluster, topology.staging_topic, shards + 1, old)
        try:
            _require_stopped(cluster, group, 0)
            _copy_to_staging(cluster, topology, old, staging)
        except InputError:
            _delete_topic(cluster, staging.name)
            raise
        _recreate_from_staging(cluster, staging, topology.state_topic)
        _delete_topic(cluster, staging.name)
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


def _copy_to_staging(cluster: Cluster, topology: Topology, old: Topic, staging: Topic) -> None:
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
        key = identity.erasure_key or new_erasure_key()
        _write(
            cluster,
            staging,
            msgspec.structs.replace(identity, shards=topology.shards, erasure_key=key),
            copies,
        )
    with closing(cluster.client.producer()) as producer:
        producer.send(staging.name, b"complete", b"complete", topology.shards)
        producer.confirm()


def _fence(cluster: Cluster, topology: Topology, state: CheckpointLog) -> None:
    """Fence an old shard's producer, and end any transaction that it left open in the topics it wrote."""
    name = topology.transactional_id(state.partition)
    output = state.identity.output_topic if state.identity else ""
    with closing(cluster.client.probe()) as probe, closing(cluster.client.producer(name)) as producer:
        topics = probe.metadata(filter(None, (output, topology.dead_letter_topic)))
        markers = Markers(probe, name, lambda: None, state.limits)
        own = TopicPartition(state.topic, state.partition)
        markers.take_over(topics, own, lambda: producer.fence([state.topic]))


def _checkpoints_to_copy(state: CheckpointLog, shards: int) -> Iterator[Stored]:
    """A shard's checkpoints, or an earlier reshard's copies if still unmerged. `part` says whose users."""
    own, last = (state.partition, shards), None
    for stored in state.stored():
        if not (last and last.part and not stored.part):
            yield (last := stored)._replace(part=stored.part or own)
    if last is None:
        # An empty checkpoint records that this shard's users were sent nothing, whatever other shards read.
        yield Stored(VERSION, b"", own)


def _overlap(one: ShardId, other: ShardId) -> ShardId | None:
    """The users in both shards, or None. Arguments and result are (index, shard count) pairs."""
    count = math.lcm(one[1], other[1])
    indices = (index for index in range(one[0], count, one[1]) if index % other[1] == other[0])
    return next(((index, count) for index in indices), None)


def _recreate_from_staging(cluster: Cluster, staging: Topic, name: str) -> None:
    _delete_topic(cluster, name)
    topic = _create_topic(cluster, name, staging.partitions - 1, staging)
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
                if (in_flight := in_flight + len(value or b"")) > _MAX_UNACKNOWLEDGED_BYTES:
                    producer.confirm()
                    in_flight = 0
        producer.confirm()


def _staging_is_complete(cluster: Cluster, staging: Topic) -> bool:
    with closing(cluster.client.consumer(staging.name)) as consumer:
        return any(consumer.end_offsets([staging.partitions - 1]).values())


def _find_topic(cluster: Cluster, name: str) -> Topic | None:
    with cluster.client.admin() as admin:
        return describe_topic(admin, name)


def _create_topic(cluster: Cluster, name: str, partitions: int, like: Topic) -> Topic:
    cluster = replace(cluster, replication_factor=cluster.replication_factor or like.replication_factor)
    kept = {key: like.configs[key] for key in _INHERITED_TOPIC_CONFIGS if key in like.configs}
    topic = ensure_topic(cluster, name, partitions, TOPIC_CONFIGS | kept)
    if topic.partitions != partitions:
        raise ClusterError(f"something else has created the topic {name} meanwhile: run this command again")
    return topic


def _delete_topic(cluster: Cluster, name: str) -> None:
    with cluster.client.admin() as admin:
        admin.delete_topic(name)
