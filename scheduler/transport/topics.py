"""Looking topics up, and creating those that are missing."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource

from scheduler.core.errors import InputError
from scheduler.transport.cluster import PATIENCE, Cluster

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Topic:
    name: str
    partitions: int
    replication_factor: int
    #: Empty if we may not read them.
    configs: Mapping[str, str]


def describe_topic(admin: KafkaAdminClient, name: str) -> Topic | None:
    """The topic, or None if it does not exist. This changes nothing. `admin` is from `Cluster.admin`."""
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise InputError(f"{name!r} cannot name a topic: use at most 249 letters, digits, '.', '_' and '-'")
    (found,) = admin.describe_topics([name])
    error = errors.for_code(found["error_code"])
    if error is errors.UnknownTopicOrPartitionError:
        return None
    if error is errors.TopicAuthorizationFailedError:
        raise InputError(f"this Kafka user may not use the topic {name}: grant it, or name another topic")
    if error is not errors.NoError:
        raise error(name)
    configs = admin.describe_configs([ConfigResource("topic", name)], config_filter="all")["topic"][name]
    partitions = found["partitions"]
    values = {key: config["value"] for key, config in configs.items()}
    return Topic(name, len(partitions), len(partitions[0]["replica_nodes"]), values)


def ensure_topic(
    cluster: Cluster, name: str, partitions: int | None = None, configs: Mapping[str, str] | None = None
) -> Topic:
    """The topic as it is, created first if it is missing. `partitions` defaults to the cluster's choice."""
    with cluster.admin() as admin:
        while not (topic := describe_topic(admin, name)):
            replicas = cluster.replication_factor or min(3, len(admin.describe_cluster()["brokers"]))
            wanted = {
                "num_partitions": partitions or -1,
                "replication_factor": replicas,
                "configs": {"min.insync.replicas": "2" if replicas >= 3 else "1", **(configs or {})},
            }
            (answer,) = admin.create_topics({name: wanted}, raise_errors=False)["topics"]
            error = errors.for_code(answer["error_code"])
            if error is errors.NoError:
                log.info("Created the topic %s", name)
            elif error is not errors.TopicAlreadyExistsError:
                needs = [f"{partitions} partitions"] if partitions else []
                needs += [f"{key}={value}" for key, value in (configs or {}).items()]
                raise InputError(
                    f"the topic {name} is missing and cannot be created "
                    f"({answer['error_message'] or error.__name__}): "
                    f"have it created{' with ' if needs else ''}{', '.join(needs)}"
                )
            admin.wait_for_topics([name], PATIENCE * 1000)
        return topic
