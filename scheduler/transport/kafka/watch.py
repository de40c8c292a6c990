"""What is wrong with the cluster, in words. The clients wait out an outage in silence, so we have to ask."""

import logging
import time
from collections.abc import Sequence

from scheduler.transport.kafka.clients.base import ClusterError, Place, Probe, UnreachableError
from scheduler.transport.kafka.cluster import Cluster

log = logging.getLogger(__name__)

#: Seconds between two looks, and without any answer until the cluster counts as unreachable.
_LOOK_EVERY, _UNREACHABLE_AFTER = 1.0, 5.0
_UNREACHABLE = "cannot reach Kafka"


class ClusterWatch:
    def __init__(self, cluster: Cluster, topics: Sequence[str], group: str) -> None:
        """Raises `UnreachableError` if no broker answers. No later call raises a `ClusterError`."""
        self._client, self._topics, self._group = cluster.client, topics, group
        self._probe: Probe | None = cluster.client.probe()
        self._trouble: str | None = None
        self._heard, self._due = time.monotonic(), 0.0

    def trouble(self, *, in_use: bool = True) -> str | None:
        """Until they are `in_use`, the topics and the group need not exist. Cheap enough for every turn."""
        if time.monotonic() < self._due:
            return self._trouble
        try:
            found = self._look(in_use)
            self._heard = time.monotonic()
        except UnreachableError:
            found = _UNREACHABLE if time.monotonic() > self._heard + _UNREACHABLE_AFTER else self._trouble
        except ClusterError as error:
            found = str(error)
            self.close()  # A client remembers a refused login for good.
        if found != self._trouble:
            self._tell(found)
        self._trouble, self._due = found, time.monotonic() + _LOOK_EVERY
        return found

    def close(self) -> None:
        if probe := self._probe:
            self._probe = None
            probe.close()

    def _look(self, in_use: bool) -> str | None:
        self._probe = probe = self._probe or self._client.probe()
        layouts = probe.layouts(self._topics)
        for topic in self._topics:
            if topic not in layouts and in_use:
                return f"the topic {topic} is missing"
            if topic in layouts and layouts[topic].leaderless:
                return f"{Place(topic, layouts[topic].leaderless[0])} has no leader"
        if in_use and not probe.has_coordinator(self._group):
            return f"the group {self._group} has no coordinator"
        return None

    def _tell(self, found: str | None) -> None:
        if found == _UNREACHABLE:
            log.warning("Kafka cannot be reached. Waiting for it")
        elif self._trouble == _UNREACHABLE:
            log.info("Kafka can be reached again")
        elif not found:
            log.info("Kafka is well again")
        if found and found != _UNREACHABLE:
            log.warning("Waiting for Kafka: %s", found)
