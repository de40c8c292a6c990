"""How to reach a Kafka cluster, and the creation of topics that it lacks."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients.base import Admin, Client, Topic

log = logging.getLogger(__name__)

#: The guarantee rests on these, or an option of ours sets them, so they cannot be passed through.
_RESERVED = frozenset(
    {
        *("acks", "enable_idempotence", "retries", "transactional_id", "partitioner"),
        *("auto_offset_reset", "enable_auto_commit", "isolation_level", "partition_assignment_strategy"),
        *("bootstrap_servers", "group_id", "session_timeout_ms", "allow_auto_create_topics"),
        *("key_serializer", "value_serializer", "key_deserializer", "value_deserializer"),
    }
)


@dataclass(frozen=True)
class Cluster:
    #: HOST:PORT, or several with commas between.
    bootstrap_servers: str
    #: kafka-python settings, those for TLS and SASL among them. Each client takes the ones it knows.
    settings: Mapping[str, Any] = field(default_factory=dict, repr=False)
    #: For the topics that we create. None is 3, or the number of brokers if that is lower.
    replication_factor: int | None = None

    def __post_init__(self) -> None:
        for name in self.settings:
            if name in _RESERVED:
                raise InputError(f"the Kafka setting {name} cannot be changed: the daemon sets it")
        for address in self.bootstrap_servers.split(","):
            host, _, port = address.strip().rpartition(":")
            if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65_536:
                raise InputError(f"bootstrap-servers must be HOST:PORT, not {address!r}")

    @cached_property
    def client(self) -> Client:
        """The library is imported here, and not before it is needed. Nothing connects yet."""
        from scheduler.transport.kafka.clients.kafka_python import KafkaPython

        return KafkaPython([part.strip() for part in self.bootstrap_servers.split(",")], self.settings)


def describe_topic(admin: Admin, name: str) -> Topic | None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise InputError(f"{name!r} cannot name a topic: use at most 249 letters, digits, '.', '_' and '-'")
    return admin.topic(name)


def ensure_topic(cluster: Cluster, name: str, partitions: int = 0, configs: Mapping[str, str] = {}) -> Topic:
    """The topic as it is, created first if it is missing. `partitions` defaults to the cluster's choice."""
    with cluster.client.admin() as admin:
        while not (topic := describe_topic(admin, name)):
            # A broker that is down is not listed, but can be given a replica. So only a refusal tells.
            for replicas in [cluster.replication_factor] if cluster.replication_factor else [3, 2, 1]:
                wanted = {"min.insync.replicas": "2" if replicas >= 3 else "1", **configs}
                refusal = admin.create_topic(Topic(name, partitions, replicas, wanted))
                if not refusal or replicas <= len(admin.brokers()):
                    break
            if refusal:
                needs = [f"{partitions} partitions"] if partitions else []
                needs += [f"{key}={value}" for key, value in configs.items()]
                raise InputError(
                    f"the topic {name} is missing and cannot be created ({refusal}): "
                    f"have it created{' with ' if needs else ''}{', '.join(needs)}"
                )
            log.info("Created the topic %s with replication factor %d", name, replicas)
        return topic
