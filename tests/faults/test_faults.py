"""The short form of the fault run, and proof that its checker can fail."""

import signal

import pytest

from tests.faults.fleet import Fleet
from tests.faults.run import SESSION_TIMEOUT, conclude, fault_run
from tests.faults.saboteurs import Doomed, DoomedWithoutTransactions
from tests.service.hosting import hosted, publish, wired
from tests.service.traffic import busy_world

pytestmark = pytest.mark.kafka


@pytest.mark.parametrize("clock", ["event", "wall"])
def test_kills_a_pause_a_broker_crash_and_scaling_lose_and_repeat_nothing(own_kafka, tmp_path, clock):
    verdict = fault_run(own_kafka, tmp_path, clock=clock, seed=1, kills=2)
    assert (verdict.lost, verdict.repeated) == (0, 0)
    assert verdict.delivered > verdict.events > 0


def test_an_idle_daemon_is_not_ready_while_its_broker_is_down(own_kafka, unique):
    world, topology = busy_world(8, steps=20), wired(own_kafka.address, unique)
    with hosted(world, topology) as host:
        host.until_ready()
        own_kafka.kill()
        host.until(lambda: host.health.why_unready() == "cannot reach Kafka")
        own_kafka.start()
        host.until_ready()


def crash_in_the_middle_of_a_commit(address, name, folder, producer):
    world, topology = busy_world(7, steps=100), wired(address, name, session_timeout=3 * SESSION_TIMEOUT)
    publish(topology, world.events)
    with Fleet(folder, world.follows, world.settings, topology) as fleet:
        saboteur = fleet.start(producer)
        saboteur.process.join()
        assert saboteur.process.exitcode == -signal.SIGKILL, saboteur.log
        fleet.kill(saboteur)
        fleet.until_shared_by([fleet.start()])
        return conclude(fleet, world, topology)


def test_a_crash_in_the_middle_of_a_commit_loses_nothing(kafka, unique, tmp_path):
    verdict = crash_in_the_middle_of_a_commit(kafka.address, unique, tmp_path, Doomed)
    assert (verdict.lost, verdict.repeated, verdict.aborted) == (0, 0, 1)


def test_the_checker_fails_the_same_crash_without_the_transaction(kafka, unique, tmp_path):
    assert (
        crash_in_the_middle_of_a_commit(kafka.address, unique, tmp_path, DoomedWithoutTransactions).lost > 0
    )
