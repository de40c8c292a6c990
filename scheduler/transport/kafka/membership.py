"""Which shards are ours. A consumer group hands out the state topic's partitions, and we read none of them.

Safety rests on fencing by each shard's transactional id, not on the group. So a shard keeps running through
a rebalance, and stops only once the outcome is that it belongs to another process.
"""

import logging
import time
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import Cluster

if TYPE_CHECKING:
    from scheduler.transport.kafka.clients.kafka_python_member import Member

log = logging.getLogger(__name__)

#: Unchanged offsets are committed again after this many seconds, since a commit may fail, and offsets expire.
_REPEAT_OFFSETS_AFTER = 5.0


class Membership:
    """This process's membership of the group. Raises no `ClusterError`: a client that fails is replaced."""

    def __init__(self, cluster: Cluster, group: str, topic: str, session_timeout: float) -> None:
        self._join = partial(cluster.client.member, group, topic, session_timeout)
        self._member: Member | None = None
        self._reported: Mapping[int, int] = {}
        self._repeat_at = 0.0

    def poll(self, wait: float) -> frozenset[int] | None:
        """Take part in the group for `wait` seconds. Returns our shards, or None while we are not in it."""
        try:
            self._member = self._member or self._join()
            return self._member.poll(wait)
        except ClusterError as error:
            log.warning("Joining the group again: %s", error)
            self.close()
            time.sleep(wait)
            return None

    def confirms(self, shard: int) -> bool:
        return self._member is not None and self._member.confirms(shard)

    def report_offsets(self, topic: str, offsets: Mapping[int, int]) -> None:
        """Show the group's progress in Kafka's tools. The daemon never reads these offsets."""
        if self._member and offsets and (offsets != self._reported or time.monotonic() > self._repeat_at):
            self._reported, self._repeat_at = offsets, time.monotonic() + _REPEAT_OFFSETS_AFTER
            self._member.report_offsets(topic, offsets)

    def close(self) -> None:
        if member := self._member:
            self._member = None
            member.close()
