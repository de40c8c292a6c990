"""The short form of the fault run, and proof that its checker can fail."""

import signal
from contextlib import closing

import pytest

from scheduler.core.events import Guard, Retract, Share, Unguard
from scheduler.core.settings import Settings
from scheduler.service.topology import Topology
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import ensure_topic
from tests.core.worlds import START, World, chain
from tests.faults.fleet import Fleet
from tests.faults.run import SESSION_TIMEOUT, Faults, conclude, fault_run, judge
from tests.faults.saboteurs import Doomed, DoomedWithoutTransactions
from tests.raw_kafka import cluster_at
from tests.service.hosting import hosted, publish, read_topic, wired
from tests.service.traffic import busy_world

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


@pytest.mark.parametrize(
    ("clock", "crash", "client"),
    [
        ("event", Faults.kill_every_broker_and_a_daemon, "librdkafka"),
        ("wall", Faults.kill_every_broker, "kafka-python"),
    ],
    indirect=["client"],
)
def test_a_kill_a_pause_a_crash_of_the_lone_broker_and_scaling_lose_and_repeat_nothing(
    own_kafka, tmp_path, clock, crash, client
):
    faults = [Faults.kill_a_daemon, Faults.pause_a_daemon, crash]
    verdict = fault_run(own_kafka, tmp_path, faults, clock=clock, seed=1)
    assert (verdict.lost, verdict.repeated) == (0, 0)
    assert verdict.delivered > verdict.events > 0


def test_the_wall_clocks_judge_excuses_only_what_a_later_unguard_or_retract_may_have_recalled():
    events = [
        Unguard("b", START),
        Guard("b", START + 1),
        Share("a", "x", START + 2),
        Share("a", "y", START + 3),
    ]
    events += [Share("b", "z", START + 4), Retract("y", START + 5), Unguard("c", START + 6)]
    world = World(chain("a", "b", "c"), None, events, Settings())
    assert judge(world, Topology(clock="wall"), []) == ([("b", "x")], [], [("b", "y"), ("c", "z")])


def test_an_idle_daemon_is_not_ready_while_its_broker_is_down(own_kafka, unique):
    world, topology = busy_world(8, steps=20), wired(own_kafka.address, unique)
    with hosted(world, topology) as host:
        host.until_ready()
        own_kafka.kill()
        host.until(lambda: host.health.why_unready() == "cannot reach Kafka")
        own_kafka.start()
        host.until_ready()


def test_records_that_a_silent_broker_has_not_taken_are_reported_and_the_clients_close(
    own_kafka, unique, client
):
    cluster = cluster_at(own_kafka.address)
    ensure_topic(cluster, unique, 1)
    producer, consumer = cluster.client.producer(unique), cluster.client.consumer(unique)
    producer.fence([unique])
    consumer.assign({0: 0})
    assert consumer.poll(0.2) == []
    with own_kafka.frozen(), closing(producer), closing(consumer):
        producer.begin()
        producer.send_many(unique, [b"value"] * 2, [b"key"] * 2)
        with pytest.raises(ClusterError, match=f"not accepted a record for {unique} in time"):
            producer.confirm(0.3)
    assert read_topic(cluster, unique) == []


def crash_in_the_middle_of_a_commit(address, name, folder, kind):
    world, topology = busy_world(7, steps=100), wired(address, name, session_timeout=3 * SESSION_TIMEOUT)
    publish(topology, world.events)
    with Fleet(folder, world.follows, world.settings, topology) as fleet:
        saboteur = fleet.start(kind)
        saboteur.process.join()
        assert saboteur.process.exitcode == -signal.SIGKILL, saboteur.log
        fleet.kill(saboteur)
        fleet.until_shared_by([fleet.start()])
        return conclude(fleet, world, topology)


@pytest.mark.smoke
def test_a_crash_in_the_middle_of_a_commit_loses_nothing(kafka, unique, tmp_path, client):
    verdict = crash_in_the_middle_of_a_commit(kafka.address, unique, tmp_path, Doomed)
    assert (verdict.lost, verdict.repeated, verdict.aborted) == (0, 0, 1)


def test_the_checker_fails_the_same_crash_without_the_transaction(kafka, unique, tmp_path):
    assert (
        crash_in_the_middle_of_a_commit(kafka.address, unique, tmp_path, DoomedWithoutTransactions).lost > 0
    )
