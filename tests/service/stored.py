"""What a group has stored."""

from scheduler.core.errors import InputError
from scheduler.formats.state.checkpoints import decode_checkpoint
from scheduler.service.group_state import checkpoint_log
from scheduler.transport.kafka.clients.base import ClusterError


def stored_progress(topology, settings, shard):
    """A shard's next input offsets and the deliveries that it owes, or None if that cannot be read now."""
    try:
        stored = list(checkpoint_log(topology.cluster, topology, settings, shard).read())
    except (InputError, ClusterError):  # Only a log's owner can be sure that it holds still.
        return None
    last = decode_checkpoint(stored[-1]) if stored else None
    return last and ({partition: cursor.offset for partition, cursor in last.cursors.items()}, last.owed)
