"""A cluster on the client under test, and kafka-python's own clients for what other programs do to it."""

import os
from contextlib import closing

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

from scheduler.transport.kafka.cluster import Cluster

CLIENTS = ("kafka-python", "librdkafka")
#: Takes the values of `--kafka-client`.
CLIENT_VARIABLE = "PREBUNK_TEST_CLIENT"


def cluster_at(address, settings=None):
    return Cluster(address, settings or {}, choice=os.environ.get(CLIENT_VARIABLE, "auto"))


def raw_producer(cluster, **settings):
    return cluster.client.connect(KafkaProducer, **settings)


def raw_consumer(cluster, **settings):
    return cluster.client.connect(KafkaConsumer, **settings)


def raw_admin(cluster):
    return closing(cluster.client.connect(KafkaAdminClient))


def rights_of(topology):
    """Those that docs/deployment.md lists."""
    return [
        ("READ", "TOPIC", topology.input_topic),
        ("READ", "TOPIC", topology.state_topic),
        *(("WRITE", "TOPIC", topic) for topic in topology.topics[1:]),
        ("READ", "GROUP", topology.group),
        ("WRITE", "TRANSACTIONAL_ID", f"{topology.group}."),
    ]


def grant(cluster, rights):
    """To the user `daemon`."""
    acls = [
        ACL(
            *("User:daemon", "*", ACLOperation[operation], ACLPermissionType.ALLOW),
            ResourcePattern(ResourceType[kind], name, ACLResourcePatternType.PREFIXED),
        )
        for operation, kind, name in rights
    ]
    with raw_admin(cluster) as admin:
        assert admin.create_acls(acls)["failed"] == []
