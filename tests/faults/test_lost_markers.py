"""Kafka drops a transaction's marker for a partition that has no leader. The output must not notice."""

import threading
from contextlib import closing

import pytest
from kafka import TopicPartition
from kafka.admin import AbortTransactionSpec

from scheduler.transport.kafka.clients.base import ClusterError
from tests.faults.outages import ask, exposed, kill_the_only_copy, with_least_rights
from tests.faults.saboteurs import Saboteur, install
from tests.raw_kafka import raw_producer
from tests.service.hosting import await_output, difference, hosted, output_of, publish, read_topic, replayed
from tests.service.traffic import busy_world

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

WORLD = busy_world(11, steps=100)
EXPECTED = replayed(WORLD)


def at_the_first_commit(monkeypatch, sabotage):
    """`sabotage(commit)` takes the place of the first commit with deliveries. The event is set after it."""
    begun, over = threading.Event(), threading.Event()

    class Sabotaged(Saboteur):
        delivers = False

        def send_many(self, topic, values, keys, partition=None):
            self.delivers = self.delivers or (values and topic.endswith(".out"))
            self.real.send_many(topic, values, keys, partition)

        def commit(self):
            if begun.is_set() or not self.delivers:
                return self.real.commit()
            begun.set()
            try:
                return sabotage(self.real.commit)
            finally:
                over.set()

    install(Sabotaged, monkeypatch.setattr)
    return over


def hanging(servers, topic):
    """The producers with an open transaction in partition 0."""
    partition = TopicPartition(topic, 0)
    found = ask(servers, lambda admin: admin.describe_producers([partition]))[partition]
    return [one for one in found.active_producers if one.current_transaction_start_offset >= 0]


def until_ended(servers, topology, state):
    name = f"{topology.group}.0"
    ask(servers, lambda admin: admin.describe_transactions([name])[name].state.value in (state, "Empty"))


def assert_exact(servers, host, topology):
    await_output(host, topology, len(EXPECTED))
    host.until(lambda: not hanging(servers, topology.output_topic))
    assert difference(EXPECTED, output_of(topology)) == ([], [])


def test_deliveries_whose_abort_marker_was_lost_are_not_committed_later(
    three_brokers, unique, monkeypatch, client
):
    topology = exposed(three_brokers, unique, "out")
    publish(topology, WORLD.events)

    def fail(commit):
        kill_the_only_copy(three_brokers, topology.output_topic)
        raise ClusterError("the commit was not answered")

    failed = at_the_first_commit(monkeypatch, fail)
    with hosted(WORLD, with_least_rights(three_brokers, topology)) as host:
        host.until(failed.is_set)
        until_ended(three_brokers, topology, "CompleteAbort")
        three_brokers.start()
        assert_exact(three_brokers, host, topology)
    assert len(read_topic(topology.cluster, topology.output_topic, "read_uncommitted")) > len(EXPECTED)


def test_deliveries_whose_commit_marker_was_lost_appear_without_a_restart(
    three_brokers, unique, monkeypatch, client
):
    topology = exposed(three_brokers, unique, "out")
    publish(topology, WORLD.events)

    def commit_without_a_leader(commit):
        kill_the_only_copy(three_brokers, topology.output_topic)
        commit()

    committed = at_the_first_commit(monkeypatch, commit_without_a_leader)
    with hosted(WORLD, topology) as host:
        host.until(committed.is_set)
        until_ended(three_brokers, topology, "CompleteCommit")
        three_brokers.start()
        assert_exact(three_brokers, host, topology)


def test_the_next_owner_completes_a_commit_that_hangs_in_the_state(
    three_brokers, unique, monkeypatch, client
):
    topology = exposed(three_brokers, unique, "out", "state")
    restricted = with_least_rights(three_brokers, topology)
    publish(topology, WORLD.events)

    def commit_and_stop(commit):
        kill_the_only_copy(three_brokers, topology.output_topic)
        commit()
        first.daemon.stop()
        raise ClusterError("the commit was not answered")

    committed = at_the_first_commit(monkeypatch, commit_and_stop)
    with hosted(WORLD, restricted) as first:
        first.until(committed.is_set)
    until_ended(three_brokers, topology, "CompleteCommit")
    three_brokers.start()
    assert hanging(three_brokers, topology.state_topic)
    with hosted(WORLD, restricted) as second:
        assert_exact(three_brokers, second, topology)


def test_a_transaction_of_unknown_outcome_is_left_to_the_operator(three_brokers, unique):
    topology = exposed(three_brokers, unique, "out")
    publish(topology, WORLD.events)
    with closing(raw_producer(topology.cluster, transactional_id=f"{unique}.0")) as earlier:
        earlier.init_transactions()
        earlier.begin_transaction()
        earlier.send(topology.output_topic, b"never committed", partition=0).get()
        kill_the_only_copy(three_brokers, topology.output_topic)
        # This makes the coordinator abort the transaction, and then forget that it did.
        with closing(raw_producer(topology.cluster, transactional_id=f"{unique}.0")) as later:
            later.init_transactions()
    three_brokers.start()
    with hosted(WORLD.with_limits(seconds_for_markers=2), topology) as host:
        complaint = f"a transaction is open in {topology.output_topic} partition 0"
        host.until(lambda: complaint in (host.health.why_unready() or "") or host.metric("deliveries_total"))
        assert host.health.why_unhealthy() is None
        assert read_topic(topology.cluster, topology.output_topic, "read_uncommitted") == [b"never committed"]
        (found,) = hanging(three_brokers, topology.output_topic)
        partition = TopicPartition(topology.output_topic, 0)
        abort = AbortTransactionSpec(
            partition, found.producer_id, found.producer_epoch, found.coordinator_epoch
        )
        ask(three_brokers, lambda admin: admin.abort_transaction(abort) or True)
        assert_exact(three_brokers, host, topology)
