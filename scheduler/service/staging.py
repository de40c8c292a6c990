"""Replaces a stopped group's state with *copies* of checkpoints. `reshard` and `import` both do that.

A *part* is one old shard's checkpoints, for those of its users whom one new shard takes over. Each old shard
may have read the input to a different offset, and only an engine with the graph can align them. So a part is
copied without being decoded, and the daemon does the rest when it starts: see `shard/merging.py`.

A topic cannot lose partitions, so the state topic is created anew, by way of a *staging* topic:

1. Create the staging topic. No shard starts while it exists.
2. Write the copies to it. Then write `complete` to its extra partition.
3. Create the state topic anew, and copy the staging topic to it.
4. Delete the staging topic.

After a crash, the next run resumes at step 3 if the `complete` record exists, and otherwise at step 1.
"""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple, cast

import msgspec

from scheduler.core.errors import InputError
from scheduler.core.network.live_graph import ShardId
from scheduler.formats.state.pieces import COMMON_PART, ERASE_WITHIN, VERSION, Identity, Stored
from scheduler.service.group_state import find_topic, new_erasure_key
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS, CheckpointLog, purge_configs
from scheduler.transport.kafka.clients.base import ClusterError, Topic
from scheduler.transport.kafka.cluster import Cluster, ensure_topic, max_record_bytes

log = logging.getLogger(__name__)

#: Seconds to wait for the group to be empty: a process that was killed counts until its session times out.
_LEAVE_WITHIN = 12.0
_MAX_UNACKNOWLEDGED_BYTES = 8 << 20
_INHERITED_TOPIC_CONFIGS = ("max.message.bytes", "min.insync.replicas")


class Copies(NamedTuple):
    #: None if there is no checkpoint to copy.
    identity: Identity | None
    #: As in `Piece`.
    erased_at: int | None
    checkpoints: Iterable[Stored]


def recover(cluster: Cluster, topology: Topology) -> Topic | None:
    """Require the group to be stopped, and finish or undo any interrupted run. Returns the state topic."""
    _require_stopped(cluster, topology.group, _LEAVE_WITHIN)
    if staging := find_topic(cluster, topology.staging_topic):
        if _staging_is_complete(cluster, staging):
            log.info("Finishing the reshard or import that was interrupted")
            _recreate_from_staging(cluster, staging, topology.state_topic)
        _delete_topic(cluster, staging.name)
    return find_topic(cluster, topology.state_topic)


def replace_state(
    cluster: Cluster, topology: Topology, old: Topic | None, read: Callable[[], Copies]
) -> None:
    """Store what `read` returns as the group's state. It is called once no shard can start."""
    name, shards = topology.staging_topic, topology.shards
    staging = _create_topic(cluster, name, shards + 1, old, purge_configs(topology.erase_within))
    try:
        _require_stopped(cluster, topology.group, 0)
        identity, erased_at, checkpoints = read()
        if identity:
            key = identity.erasure_key or new_erasure_key()
            identity = msgspec.structs.replace(identity, shards=shards, erasure_key=key)
            _write(cluster, staging, identity, erased_at, _by_new_shard(checkpoints, shards))
    except InputError:
        _delete_topic(cluster, name)
        raise
    with closing(cluster.client.producer()) as producer:
        producer.send(name, b"complete", b"complete", shards)
        producer.confirm()
    _recreate_from_staging(cluster, staging, topology.state_topic)
    _delete_topic(cluster, name)


def logs_of(cluster: Cluster, topic: Topic) -> list[CheckpointLog]:
    """Each shard's log, with the identity and `erased_at` that it has stored."""
    logs = [CheckpointLog(cluster, topic.name, shard, None) for shard in range(topic.partitions)]
    for state in logs:
        state.check()
    return logs


def identity_of(logs: Sequence[CheckpointLog]) -> Identity | None:
    """The group's identity. Only a shard that has needed the erasure key has stored it."""
    identities = (state.identity for state in logs if state.identity)
    return max(identities, key=lambda identity: bool(identity.erasure_key), default=None)


def oldest_erasure(logs: Sequence[CheckpointLog]) -> int | None:
    return min((state.erased_at for state in logs if state.erased_at), default=None)


def checkpoints_of(logs: Sequence[CheckpointLog], *, fenced: bool) -> Iterator[Stored]:
    """Each shard's checkpoints, or the copies that it has not merged yet, all with their `part`."""
    common_from = None
    for state in logs:
        own, last = (state.partition, len(logs)), None
        for stored in state.stored(fenced=fenced):
            if last and last.part and not stored.part:
                continue  # This is from a merge that was interrupted.
            last = stored
            if stored.part == COMMON_PART and (common_from := common_from or own) != own:
                continue  # Every unmerged shard has the same copy.
            yield stored._replace(part=stored.part or own)
        if last is None:
            # An empty checkpoint records that this shard's users were sent nothing, whatever others read.
            yield Stored(VERSION, b"", own)


def no_state(topology: Topology) -> InputError:
    return InputError(f"the group {topology.group} has no state in {topology.state_topic}. Check --group")


def _require_stopped(cluster: Cluster, group: str, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    with cluster.client.admin() as admin:
        while members := admin.members(group):
            if time.monotonic() >= deadline:
                raise InputError(
                    f"the group {group} is running ({members} of its processes answer): stop it first"
                )
            time.sleep(0.5)


def _by_new_shard(checkpoints: Iterable[Stored], shards: int) -> Iterator[tuple[int, Stored]]:
    """Each checkpoint, once for every new shard that takes over some of its users."""
    for stored in checkpoints:
        for shard in range(shards):
            if stored.part == COMMON_PART:
                yield shard, stored
            elif part := _overlap(cast(ShardId, stored.part), (shard, shards)):
                yield shard, stored._replace(part=part)


def _overlap(one: ShardId, other: ShardId) -> ShardId | None:
    """The users in both shards, or None. Arguments and result are (index, shard count) pairs."""
    count = math.lcm(one[1], other[1])
    indices = (index for index in range(one[0], count, one[1]) if index % other[1] == other[0])
    return next(((index, count) for index in indices), None)


def _recreate_from_staging(cluster: Cluster, staging: Topic, name: str) -> None:
    logs = logs_of(cluster, staging._replace(partitions=staging.partitions - 1))
    identity = identity_of(logs)
    _delete_topic(cluster, name)
    configs = purge_configs(identity.erase_within if identity else ERASE_WITHIN)
    topic = _create_topic(cluster, name, len(logs), staging, configs)
    for state in logs:
        if identity:
            _write(cluster, topic, identity, state.erased_at, zip(repeat(state.partition), state.stored()))


def _write(
    cluster: Cluster,
    topic: Topic,
    identity: Identity,
    erased_at: int | None,
    copies: Iterable[tuple[int, Stored]],
) -> None:
    """Write each (shard, checkpoint) pair to that shard's partition."""
    logs = [CheckpointLog(cluster, topic.name, shard, identity) for shard in range(topic.partitions)]
    for state in logs:
        state.erased_at = erased_at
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


def _create_topic(
    cluster: Cluster, name: str, partitions: int, like: Topic | None, configs: dict[str, str]
) -> Topic:
    if like:
        cluster = replace(cluster, replication_factor=cluster.replication_factor or like.replication_factor)
        configs = configs | {
            key: like.configs[key] for key in _INHERITED_TOPIC_CONFIGS if key in like.configs
        }
    topic = ensure_topic(cluster, name, partitions, TOPIC_CONFIGS | configs)
    if topic.partitions != partitions:
        raise ClusterError(f"something else has created the topic {name} meanwhile: run this command again")
    return topic


def _delete_topic(cluster: Cluster, name: str) -> None:
    with cluster.client.admin() as admin:
        admin.delete_topic(name)
