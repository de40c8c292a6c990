"""`prebunk-scheduler export`: writes a group's state to one file. It only reads Kafka, and fences nobody."""

import logging
import time
from contextlib import closing
from pathlib import Path

from scheduler.core.units import SECOND
from scheduler.formats.records.writing import replacing
from scheduler.formats.state.export_file import ExportWriter, Manifest
from scheduler.formats.state.pieces import VERSION, Identity, Origin
from scheduler.service import staging
from scheduler.service.clocks.base import now
from scheduler.service.group_state import find_topic, refuse_while_staging, topic_id
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import CheckpointLog, IncompleteError
from scheduler.transport.kafka.clients.base import REQUEST_TIMEOUT, ClusterError
from scheduler.transport.kafka.cluster import Cluster

log = logging.getLogger(__name__)

#: A running shard may finish a snapshot, and the broker compact the old one, while that is being read.
_ATTEMPTS = 5


class _InterruptedError(Exception):
    """Kafka failed an attempt. `replacing` would take a `ClusterError` for a fault of the file."""


def export_group(cluster: Cluster, group: str, path: Path, max_wait: int) -> str:
    """Returns a message to print. A running group gets `max_wait` microseconds to apply its waiting input."""
    topology = Topology(cluster=cluster, group=group)
    refuse_while_staging(cluster, topology)
    topic = find_topic(cluster, topology.state_topic)
    if not (identity := staging.identity_of(logs := staging.logs_of(cluster, topic) if topic else [])):
        raise staging.no_state(topology)
    input_id = topic_id(cluster, identity.input_topic)
    origin = Origin(identity.tick, identity.clock, identity.shadow, identity.input_topic, input_id, now())
    _await_input(cluster, group, logs, origin, time.monotonic() + max_wait / SECOND)
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            _write(path, logs, identity, origin)
            break
        except _InterruptedError as error:
            if attempt == _ATTEMPTS:
                raise error.args[0] from None
            log.info("The state changed or Kafka failed while it was being read. Starting again")
    if staging.oldest_erasure(logs):
        log.warning("The file may still name users who were erased within --erase-within: replace it later")
    done = f"Wrote the state of the group {group} to {path}. It holds personal data."
    if _is_running(cluster, group):
        return f"{done} The group is running: one that imports the file repeats what is sent from now on."
    return done


def _write(path: Path, logs: list[CheckpointLog], identity: Identity, origin: Origin) -> None:
    with replacing(path, backup=True) as stream:
        writer, checkpoints = ExportWriter(stream), staging.checkpoints_of(logs, fenced=False)
        try:
            for stored in checkpoints:
                writer.add(stored._replace(origin=stored.origin or origin))
        except (IncompleteError, ClusterError) as error:
            raise _InterruptedError(error) from None
        writer.finish(Manifest(VERSION, staging.identity_of(logs) or identity, staging.oldest_erasure(logs)))


def _await_input(
    cluster: Cluster, group: str, logs: list[CheckpointLog], origin: Origin, deadline: float
) -> None:
    """Wait until every shard has committed all input written so far. Warn of each shard that has not."""
    if not (topic := find_topic(cluster, origin.input_topic)):
        return
    with closing(cluster.client.consumer(topic.name)) as consumer:
        ends = consumer.end_offsets(range(topic.partitions))
    for state in logs:
        while behind := _unapplied(cluster, state, origin, ends):
            if time.monotonic() > deadline or not _is_running(cluster, group):
                log.warning(
                    "Shard %d is about %d messages behind in %s, and any opt-outs among them are not in the "
                    "file. A new group reads them only if it has the same input topic. For another, let this "
                    "group catch up and export again",
                    *(state.partition, behind, topic.name),
                )
                break
            time.sleep(0.5)


def _unapplied(cluster: Cluster, state: CheckpointLog, origin: Origin, ends: dict[int, int]) -> int:
    """About how many input messages before `ends` the shard has not committed. 0 is exact."""
    stored, applied = state.latest(), {}
    if stored and (stored.origin or origin).read_from(origin.input_topic, origin.input_id):
        applied = {p: at.offset for p, at in stored.cursors().items() if at.topic_id in ("", origin.input_id)}
    with closing(cluster.client.consumer(origin.input_topic, trusted=False)) as consumer:
        starts = {p: max(first, applied.get(p, 0)) for p, first in consumer.start_offsets(ends).items()}
        starts = {p: start for p, start in starts.items() if start < ends[p]}
        consumer.assign(starts)
        # The rest may be only transaction markers and aborted records, which no cursor passes.
        deadline = time.monotonic() + REQUEST_TIMEOUT
        while any(consumer.position(p, 1) < ends[p] for p in starts):
            firsts = (batch[0] for batch in consumer.poll(0.1))
            if any(first.offset < ends[first.partition] for first in firsts) or time.monotonic() > deadline:
                return sum(ends[p] - start for p, start in starts.items())
    return 0


def _is_running(cluster: Cluster, group: str) -> bool:
    with cluster.client.admin() as admin:
        return admin.members(group) > 0
