"""Checks the cluster's health for the log and `/readyz`, since the clients retry an outage silently."""

import logging
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from scheduler.transport.kafka.clients.base import ClusterError, TopicPartition, UnreachableError
from scheduler.transport.kafka.cluster import Cluster

if TYPE_CHECKING:
    from scheduler.transport.kafka.clients.kafka_python_probe import Probe

log = logging.getLogger(__name__)

#: The seconds between two checks.
_CHECK_EVERY = 1.0
#: The seconds without any answer after which the cluster counts as unreachable.
_UNREACHABLE_AFTER = 5.0
_UNREACHABLE = "cannot reach Kafka"


class ClusterWatch:
    def __init__(self, cluster: Cluster, topics: Sequence[str], group: str) -> None:
        """Raises `UnreachableError` if no broker answers. No later call raises a `ClusterError`."""
        self._client, self._topics, self._group = cluster.client, topics, group
        self._probe: Probe | None = cluster.client.probe()
        self._problem: str | None = None
        self._answered_at, self._due = time.monotonic(), 0.0

    def problem(self, *, in_use: bool = True) -> str | None:
        """What is wrong, if anything. The topics and the group must exist only once they are `in_use`."""
        if time.monotonic() < self._due:
            return self._problem
        try:
            found = self._check(in_use)
            self._answered_at = time.monotonic()
        except UnreachableError:
            is_overdue = time.monotonic() > self._answered_at + _UNREACHABLE_AFTER
            found = _UNREACHABLE if is_overdue else self._problem
        except ClusterError as error:
            found = str(error)
            self.close()  # A client never retries a refused login, so replace it.
        if found != self._problem:
            self._log_change(found)
        self._problem, self._due = found, time.monotonic() + _CHECK_EVERY
        return found

    def close(self) -> None:
        if probe := self._probe:
            self._probe = None
            probe.close()

    def _check(self, in_use: bool) -> str | None:
        self._probe = probe = self._probe or self._client.probe()
        metadata = probe.metadata(self._topics)
        for topic in self._topics:
            if topic not in metadata and in_use:
                return f"the topic {topic} is missing"
            if topic in metadata and metadata[topic].leaderless:
                return f"{TopicPartition(topic, metadata[topic].leaderless[0])} has no leader"
        if in_use and not probe.has_coordinator(self._group):
            return f"the group {self._group} has no coordinator"
        return None

    def _log_change(self, found: str | None) -> None:
        if found == _UNREACHABLE:
            log.warning("Kafka cannot be reached. Waiting for it")
        elif self._problem == _UNREACHABLE:
            log.info("Kafka can be reached again")
        elif not found:
            log.info("Kafka is healthy again")
        if found and found != _UNREACHABLE:
            log.warning("Waiting for Kafka: %s", found)
