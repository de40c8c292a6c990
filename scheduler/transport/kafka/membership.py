"""Which shards are ours. A consumer group hands out the state topic's partitions, and we read none of them.

Safety does not rest on the group, but on each shard's transactional id. So a shard keeps running through
a rebalance, and stops only once the outcome is that it belongs to another process.
"""

import logging
import time

from scheduler.transport.kafka.cluster import Cluster

log = logging.getLogger(__name__)

#: Seconds between two signs of life from the cluster, and without one until it counts as unreachable.
_PROBE_EVERY, _UNREACHABLE_AFTER = 2.0, 5.0


class Membership:
    def __init__(self, cluster: Cluster, group: str, topic: str, session_timeout: float) -> None:
        self.reachable = True
        self._heard = time.monotonic()
        self._member = member = cluster.client.member(group, topic, session_timeout)
        self.confirms, self.close = member.confirms, member.close

    def poll(self, wait: float) -> frozenset[int] | None:
        """Take part in the group for `wait` seconds. Returns our shards, or None while we are not in it."""
        shards = self._member.poll(wait)
        # The client waits out an outage in silence, so an idle daemon has to ask.
        if time.monotonic() >= self._heard + _PROBE_EVERY:
            if self._member.reaches_cluster():
                if not self.reachable:
                    log.info("Kafka can be reached again")
                self.reachable, self._heard = True, time.monotonic()
            elif self.reachable and time.monotonic() > self._heard + _UNREACHABLE_AFTER:
                log.warning("Kafka cannot be reached. Waiting for it")
                self.reachable = False
        return shards
