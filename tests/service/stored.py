"""What a group has stored."""

from collections import deque

from scheduler.core.errors import InputError
from scheduler.service.group_state import checkpoint_log
from scheduler.transport.kafka.clients.base import ClusterError


def stored_progress(topology, settings, shard):
    """A shard's next input offsets and the deliveries that it owes, or None if that cannot be read now."""
    try:
        stored = deque(checkpoint_log(topology.cluster, topology, settings, shard).read(), 1)
    except (InputError, ClusterError):  # Only a log's owner can be sure that it holds still.
        return None
    last = stored[0] if stored else None
    return last and ({partition: cursor.offset for partition, cursor in last.cursors.items()}, last.owed)
