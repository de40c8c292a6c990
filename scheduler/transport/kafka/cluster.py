"""How to reach a Kafka cluster, create the topics that it lacks, and size records to fit them."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from importlib.util import find_spec
from itertools import chain, combinations
from typing import TYPE_CHECKING, Any, Literal

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients.base import Refusal, Topic
from scheduler.transport.kafka.clients.oauth import Tokens

if TYPE_CHECKING:
    from scheduler.transport.kafka.clients.kafka_python import KafkaPython
    from scheduler.transport.kafka.clients.kafka_python_admin import Admin

log = logging.getLogger(__name__)

ClientChoice = Literal["auto", "kafka-python", "librdkafka"]

#: The settings that `--kafka-setting` refuses: exactly-once delivery needs them, or an option sets them.
_RESERVED = frozenset(
    {
        *("acks", "enable_idempotence", "retries", "transactional_id", "partitioner"),
        *("auto_offset_reset", "enable_auto_commit", "isolation_level", "partition_assignment_strategy"),
        *("bootstrap_servers", "group_id", "session_timeout_ms", "allow_auto_create_topics"),
        *("key_serializer", "value_serializer", "key_deserializer", "value_deserializer"),
        # librdkafka's names.
        *("request_required_acks", "message_send_max_retries", "metadata_broker_list", "auto_commit_enable"),
        *("enable_partition_eof", "delivery_report_only_error", "default_topic_config"),
    }
)
#: The one setting that a topic is never created without: retention would delete the state.
_REQUIRED_CONFIG = "cleanup.policy"
#: The lowest `max.message.bytes` that is accepted. Below it, even a delivery without content may not fit.
_MIN_BYTES = 16 * 1024
#: A `max.message.bytes` that fits any record of ours: a piece of state, a dead letter or a delivery.
ENOUGH_BYTES = 520 * 1024
#: The bytes that Kafka adds to a record's key and value, with room to spare.
_FRAMING_BYTES = 512


@dataclass(frozen=True)
class Cluster:
    #: HOST:PORT, or several with commas between.
    bootstrap_servers: str
    #: Client settings, with TLS and SASL, by kafka-python's names or librdkafka's with `_` for each dot.
    settings: Mapping[str, Any] = field(default_factory=dict, repr=False)
    #: The replicas of the topics that we create. None means 3, or the number of brokers if that is lower.
    replication_factor: int | None = None
    choice: ClientChoice = "auto"
    #: The source of tokens for OAUTHBEARER.
    tokens: Tokens | None = None
    #: A consumer group that we may describe. librdkafka looks up a coordinator even for assigned partitions.
    group: str = "prebunk-scheduler"

    def __post_init__(self) -> None:
        for name in self.settings:
            if name in _RESERVED:
                raise InputError(f"the Kafka setting {name} cannot be changed: the daemon sets it")
        for address in self.bootstrap_servers.split(","):
            host, _, port = address.strip().rpartition(":")
            if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65_536:
                raise InputError(f"bootstrap-servers must be HOST:PORT, not {address!r}")
        if self.choice == "librdkafka" and not find_spec("confluent_kafka"):
            raise InputError(
                "--kafka-client librdkafka needs the extra `fast`: run pip install '.[fast]' in a clone"
            )

    @property
    def passwords(self) -> list[str]:
        """What a log must not show."""
        return [str(value) for name, value in self.settings.items() if "password" in name and value]

    @cached_property
    def client(self) -> "KafkaPython":
        """The library is imported here, and not before it is needed. Nothing connects yet."""
        client, reason = self.choose()
        log.info("The Kafka client is %s%s", client.name, reason and f", because {reason}")
        return client

    def choose(self) -> tuple["KafkaPython", str]:
        """The client, and why if `auto` did not pick librdkafka. Raises `InputError` for a bad setting."""
        from scheduler.transport.kafka.clients.kafka_python import KafkaPython, knows

        servers, reason = [part.strip() for part in self.bootstrap_servers.split(",")], ""
        if self.choice == "auto" and not find_spec("confluent_kafka"):
            reason = "the extra `fast` is not installed"
        elif self.choice != "kafka-python":
            try:
                from scheduler.transport.kafka.clients.librdkafka import Librdkafka

                return Librdkafka(servers, self.settings, self.tokens, self.group), ""
            except InputError as error:
                if self.choice == "librdkafka" or not all(map(knows, self.settings)):
                    raise
                reason = str(error)
        return KafkaPython(servers, self.settings, self.tokens), reason


def describe_topic(admin: "Admin", name: str) -> Topic | None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise InputError(f"{name!r} cannot name a topic: use at most 249 letters, digits, '.', '_' and '-'")
    return admin.topic(name)


def max_record_bytes(topic: Topic) -> int:
    """The most bytes in a key and a value together. A limit that we may not see is assumed to suffice."""
    limit = int(topic.configs.get("max.message.bytes", ENOUGH_BYTES))
    if limit < _MIN_BYTES:
        raise InputError(f"{topic.name} has max.message.bytes={limit}: raise it to {_MIN_BYTES} or more")
    return min(limit, ENOUGH_BYTES) - _FRAMING_BYTES


def ensure_topic(cluster: Cluster, name: str, partitions: int = 0, configs: Mapping[str, str] = {}) -> Topic:
    """The topic as it is, created first if it is missing. `partitions` defaults to the cluster's choice."""
    with cluster.client.admin() as admin:
        while not (topic := describe_topic(admin, name)):
            # A broker that is down is not listed, but can be given a replica. So try the most replicas first.
            for replicas in [cluster.replication_factor] if cluster.replication_factor else [3, 2, 1]:
                wanted = {"min.insync.replicas": "2" if replicas >= 3 else "1", **configs}
                refusal = _create(admin, Topic(name, partitions, replicas, wanted))
                if not refusal or replicas <= len(admin.brokers()):
                    break
            if refusal:
                needs = [f"{partitions} partitions"] if partitions else []
                needs += [f"{key}={value}" for key, value in configs.items()]
                raise InputError(
                    f"the topic {name} is missing and cannot be created ({refusal.text}): "
                    f"have it created{' with ' if needs else ''}{', '.join(needs)}"
                )
            log.info("Created the topic %s with replication factor %d", name, replicas)
        return topic


def _create(admin: "Admin", topic: Topic) -> Refusal | None:
    """Create the topic with as many configs as are accepted. Managed services may not name the bad one."""
    optional = [key for key in topic.configs if key != _REQUIRED_CONFIG]
    refusals: list[Refusal] = []
    for dropped in chain.from_iterable(combinations(optional, n) for n in range(len(optional) + 1)):
        kept = {key: value for key, value in topic.configs.items() if key not in dropped}
        if not (refusal := admin.create_topic(topic._replace(configs=kept))):
            if dropped:
                log.warning(
                    "The topic %s has the cluster's own values in place of %s, which it refused: %s",
                    *(topic.name, ", ".join(f"{key}={topic.configs[key]}" for key in dropped)),
                    refusals[0].text,
                )
            return None
        refusals.append(refusal)
        if not refusal.of_settings:
            break
    return refusals[-1]
