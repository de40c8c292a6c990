"""Which shards are ours. A consumer group hands out the state topic's partitions, and we read none of them.

Safety rests on fencing by each shard's transactional id, not on the group. So a shard keeps running through
a rebalance, and stops only once the outcome is that it belongs to another process.
"""

import logging
import time
from functools import partial

from scheduler.transport.kafka.clients.base import ClusterError, Member
from scheduler.transport.kafka.cluster import Cluster

log = logging.getLogger(__name__)


class Membership:
    """This process's membership of the group. Raises no `ClusterError`: a client that fails is replaced."""

    def __init__(self, cluster: Cluster, group: str, topic: str, session_timeout: float) -> None:
        self._join = partial(cluster.client.member, group, topic, session_timeout)
        self._member: Member | None = None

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

    def close(self) -> None:
        if member := self._member:
            self._member = None
            member.close()
