"""Three brokers, of which some are down. The daemon waits, says why, and goes on."""

import time
from contextlib import closing

import pytest

from scheduler.core.events import Retract, Share
from scheduler.core.settings import Settings
from scheduler.service.monitoring.metrics import Metrics, ShardMetrics
from scheduler.transport.kafka.cluster import Cluster, ensure_topic
from scheduler.transport.kafka.source import KafkaSource
from tests.core.worlds import START, World, chain
from tests.faults.outages import exposed, kill_the_only_copy, transaction_coordinator, until_in_sync
from tests.faults.run import Faults, fault_run
from tests.raw_kafka import cluster_at
from tests.service.check.on_kafka import checked
from tests.service.hosting import await_output, hosted, pairs, produce, read_topic, wired
from tests.service.monitoring.test_metrics import new_engine
from tests.service.operating import eventually

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

PAIR = World(chain("a", "b"), None, [], Settings())


def test_killing_leaders_coordinators_and_daemons_together_loses_and_repeats_nothing(three_brokers, tmp_path):
    faults = [Faults.kill_a_leader_and_a_daemon, Faults.kill_a_leader_a_coordinator_and_a_daemon]
    verdict = fault_run(three_brokers, tmp_path, faults, clock="event", seed=1)
    assert (verdict.lost, verdict.repeated) == (0, 0)
    assert verdict.delivered > verdict.events > 0


def test_a_start_waits_for_an_input_partition_without_a_leader_since_it_may_hold_a_stop(
    three_brokers, unique, tmp_path, client
):
    topology = exposed(three_brokers, unique, "in", clock="wall")
    produce(topology, [(0, Share("a", "waits", START)), (0, Retract("true", START))])
    kill_the_only_copy(three_brokers, topology.input_topic)
    with hosted(PAIR, topology) as host:
        host.until(lambda: host.metric("shard_owned"))
        produce(topology, [(1, Share("a", "true", START)), (1, Share("a", "passes", START))])
        host.until(lambda: host.health.why_unready() == f"{unique}.in partition 0 has no leader")
        assert host.health.why_unhealthy() is None
        assert f"there is no leader for {unique}.in partition 0" in checked(topology, tmp_path)
        three_brokers.start()
        assert sorted(pairs(await_output(host, topology, 2))) == [("b", "passes"), ("b", "waits")]
        host.until_ready()
        kill_the_only_copy(three_brokers, topology.input_topic)
        produce(topology, [(1, Share("a", "once started", START))])
        assert ("b", "once started") in pairs(await_output(host, topology, 3))


def test_the_ends_of_the_input_are_all_or_none(three_brokers, unique):
    topology = exposed(three_brokers, unique, "in")
    produce(topology, [(0, b""), (1, b""), (1, b"")])
    metrics = ShardMetrics(Metrics(), 0, new_engine())
    with closing(KafkaSource(topology.cluster, topology.input_topic, metrics)) as source:
        source.start({})
        assert source.end_offsets() == {0: 1, 1: 2}
        three_brokers.brokers[3].kill()
        assert source.end_offsets() is None
        kill_the_only_copy(three_brokers, topology.input_topic)
        assert source.end_offsets() is None
        three_brokers.start()
        assert eventually(source.end_offsets) == {0: 1, 1: 2}
        with three_brokers.brokers[3].frozen():
            assert source.end_offsets() is None
        assert eventually(source.end_offsets) == {0: 1, 1: 2}


def test_a_start_just_after_a_broker_died_succeeds_and_makes_three_replicas(three_brokers, unique):
    topologies = [wired(three_brokers.address, f"{unique}-{number}", clock="wall") for number in range(2)]
    until_in_sync(three_brokers)
    three_brokers.brokers[2].kill()
    with hosted(PAIR, topologies[0]) as first, hosted(PAIR, topologies[1]) as second:
        for host, topology in zip((first, second), topologies, strict=True):
            host.until_ready()
            produce(topology, [(0, Share("a", "x", START))])
            assert pairs(await_output(host, topology, 1)) == [("b", "x")]
    assert ensure_topic(Cluster(three_brokers.address), unique).replication_factor == 3


def test_a_transaction_that_begins_as_its_coordinator_dies_is_not_left_to_time_out(
    three_brokers, unique, client
):
    topic = exposed(three_brokers, unique).output_topic
    cluster = cluster_at(three_brokers.address)
    with closing(cluster.client.producer(unique)) as producer:
        producer.fence([topic])
        three_brokers.brokers[transaction_coordinator(three_brokers, unique)].kill()
        time.sleep(0.5)  # The client has seen its connection close, and the cluster has not noticed yet.
        producer.begin()
        producer.send(topic, b"once", None)
        producer.confirm()
        producer.commit()
    assert eventually(lambda: read_topic(cluster, topic)) == [b"once"]
