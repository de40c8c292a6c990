"""Where things are in a `LocalCluster`, and how to take one partition's leader away."""

import time
from contextlib import closing, suppress
from dataclasses import replace

from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from scheduler.core.units import SECOND
from scheduler.service.group_state import prepare
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS
from tests.raw_kafka import cluster_at, grant, raw_admin, rights_of
from tests.service.operating import eventually
from tests.service.traffic import SETTINGS


def ask(servers, question):
    """What `question(admin)` says, once that is something. The client may pick a broker that is dead."""

    def answer():
        with suppress(KafkaError), closing(KafkaAdminClient(bootstrap_servers=servers.address)) as admin:
            return question(admin)

    return eventually(answer, "an answer from Kafka")


def partitions_of(servers, topic):
    found = ask(servers, lambda admin: admin.describe_topics([topic])[0]["partitions"])
    return sorted(found, key=lambda partition: partition["partition_index"])


def leaders(servers, topic):
    """By partition. -1 is none."""
    return [partition["leader_id"] for partition in partitions_of(servers, topic)]


def transaction_coordinator(servers, transactional_id):
    found = ask(servers, lambda admin: admin.describe_transactions([transactional_id]))
    return found[transactional_id].coordinator_id


def group_coordinator(servers):
    (leader,) = leaders(servers, "__consumer_offsets")
    return leader


def until_in_sync(servers):
    """Every replica of every partition has caught up."""

    def in_sync(admin):
        partitions = [partition for topic in admin.describe_topics() for partition in topic["partitions"]]
        return all(p["leader_id"] > 0 and len(p["isr_nodes"]) == len(p["replica_nodes"]) for p in partitions)

    ask(servers, in_sync)


def exposed(servers, name, *suffixes, **changes):
    """A topology in which these topics have two partitions, and broker 3 has the only copy of partition 0.

    The suffixes are "in", "out" and "state". The state topic has just that partition.
    """
    topology = Topology(
        clock="event",
        idle_after=SECOND // 2,
        cluster=cluster_at(servers.address),
        input_topic=f"{name}.in",
        output_topic=f"{name}.out",
        group=name,
    )
    topology = replace(topology, **changes)
    topics = {f"{name}.{suffix}": {"assignments": {0: [3], 1: [1]}} for suffix in suffixes}
    if "state" in suffixes:
        topics[topology.state_topic] = {"assignments": {0: [3]}, "configs": TOPIC_CONFIGS}
    until_in_sync(servers)
    if topics:
        with raw_admin(topology.cluster) as admin:
            admin.create_topics(topics, wait_for_metadata=True)
    prepare(topology.cluster, topology, SETTINGS)
    return topology


def with_least_rights(servers, topology):
    """The same, as a user who has only the rights that docs/deployment.md lists."""
    grant(topology.cluster, rights_of(topology))
    login = {
        "sasl_mechanism": "PLAIN",
        "sasl_plain_username": "daemon",
        "sasl_plain_password": servers.PASSWORD,
    }
    time.sleep(1)  # Each broker learns of the rights by itself, and cannot be asked whether it has.
    cluster = cluster_at(servers.login_address, {"security_protocol": "SASL_PLAINTEXT", **login})
    return replace(topology, cluster=cluster)


def kill_the_only_copy(servers, topic):
    """Returns once the others know that partition 0 of an `exposed` topic has no leader."""
    servers.brokers[3].kill()
    eventually(lambda: all(leaders(servers, topic)[0] < 0 for _ in range(4)), "the leader to be missed")
