"""The whole daemon on a real broker, without crashes."""

import json
import logging
import random
import threading
import time
from contextlib import closing
from dataclasses import replace

import pytest
from kafka import KafkaConsumer, TopicPartition
from kafka.errors import UnknownBrokerIdError

from replay.sinks import KafkaSink
from scheduler.core.engine import Engine
from scheduler.core.errors import InputError
from scheduler.core.events import Follow, Share, Unguard
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, SECOND
from scheduler.formats.messages.fields import Mark
from scheduler.service.clocks.base import now
from scheduler.service.monitoring.explain_route import ShardElsewhereError
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import CheckpointLog
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import Cluster, ensure_topic
from tests.broker import free_port
from tests.core.worlds import START, World, chain
from tests.raw_kafka import raw_admin, raw_producer
from tests.service.hosting import (
    Hosted,
    Reader,
    await_output,
    difference,
    hosted,
    output_of,
    pairs,
    produce,
    publish,
    read_topic,
    replayed,
    wired,
)
from tests.service.traffic import busy_world

pytestmark = pytest.mark.kafka

PAIR = World(chain("a", "b"), None, [], Settings())


def scattered(events, partitions):
    """Each user's events in one of `partitions`, and one partition after the other."""
    owners = [random.Random(getattr(event, "user", "")).choice(partitions) for event in events]
    return sorted(zip(owners, events, strict=True), key=lambda pair: pair[0])


def test_a_stream_that_is_still_being_published_equals_its_replay(kafka, unique, client):
    world, topology = busy_world(1), wired(kafka.address, unique, partitions=4, shards=2)
    expected = replayed(world)
    with hosted(world, topology) as host, closing(KafkaSink(topology.cluster, topology.input_topic)) as sink:
        host.until_ready()
        for number, event in enumerate(world.events):
            sink.send(event)
            if number == 500:
                # Some partitions get their events, and the others nothing, for longer than `idle_after`.
                time.sleep(3 * topology.idle_after / SECOND)
        sink.send(Mark(event.time, end=True))
        await_output(host, topology, len(expected))
    with closing(Reader(topology.cluster, topology.output_topic)) as reader:
        assert difference(expected, reader.read()) == ([], [])
    assert all(record.key.decode() == json.loads(record.value)["user"] for record in reader.records)
    assert min(record.timestamp for record in reader.records) * 1000 > world.events[-1].time + DAY


def test_without_marks_an_empty_partition_stalls_nothing_and_the_last_tick_closes(kafka, unique):
    world, topology = busy_world(2), wired(kafka.address, unique, partitions=4)
    expected = replayed(world)
    assert json.loads(expected[-1])["reason"] == "scheduled"
    produce(topology, scattered(world.events, [0, 1, 3]))
    with hosted(world, topology) as host:
        await_output(host, topology, len(expected))
    assert difference(expected, output_of(topology)) == ([], [])


def test_partitions_that_have_long_been_silent_are_waited_for_when_events_start(kafka, unique):
    world = busy_world(3, steps=100)
    topology = wired(kafka.address, unique, partitions=3, idle_after=2 * SECOND)
    messages, expected = scattered(world.events, [0, 1]), replayed(world)
    with hosted(world, topology) as host:
        host.until_ready()
        time.sleep(3)
        produce(topology, [message for message in messages if message[0] == 0])
        produce(topology, [message for message in messages if message[0] == 1])
        produce(topology, [(partition, Mark(world.events[-1].time, end=True)) for partition in range(3)])
        await_output(host, topology, len(expected))
    assert difference(expected, output_of(topology)) == ([], [])


def test_restarts_in_the_middle_of_ticks_change_nothing(kafka, unique):
    world, topology = busy_world(4), wired(kafka.address, unique, partitions=3)
    times = sorted({event.time for event in world.events})
    for first, last in ((0, 101), (102, 250), (251, -1)):
        events = [event for event in world.events if times[first] <= event.time <= times[last]]
        publish(topology, events, end=last == -1)
        with hosted(world, topology) as host:
            host.until(lambda host=host, events=events: host.metric("events_total") == len(events))
    assert difference(replayed(world), output_of(topology)) == ([], [])


def test_a_second_process_takes_its_share_of_the_shards_and_gives_it_back(kafka, unique):
    world, topology = busy_world(5), wired(kafka.address, unique, shards=2)
    expected, half = replayed(world), len(world.events) // 2
    half = next(
        place for place in range(half, 2 * half) if world.events[place].time > world.events[half].time
    )
    with hosted(world, topology) as first:
        first.until(lambda: first.metric("shard_owned") == 2)
        with hosted(world, topology) as second:
            publish(topology, world.events[:half], end=False)
            second.until(lambda: second.metric("shard_owned") == first.metric("shard_owned") == 1)
            second.until(lambda: second.metric("deliveries_total") or second.metric("active_claims"))
            with pytest.raises(ShardElsewhereError):
                list(map(second.daemon.explain, world.follows))
        publish(topology, world.events[half:])
        await_output(first, topology, len(expected))
    assert difference(expected, output_of(topology)) == ([], [])


def test_a_slow_tick_stops_the_beat_and_causes_no_rebalance(kafka, unique, monkeypatch):
    world, topology = busy_world(8, steps=50), wired(kafka.address, unique, session_timeout=6 * SECOND)
    close, may_close = Engine.close_tick, threading.Event()
    monkeypatch.setattr(Engine, "close_tick", lambda *arguments: may_close.wait() and close(*arguments))
    may_close.set()
    with hosted(world, topology) as host:
        host.until_ready()
        may_close.clear()
        publish(topology, world.events)
        host.until(lambda: host.health.seconds_since_heartbeat > 7)
        may_close.set()
        output = await_output(host, topology, len(replayed(world)))
    assert difference(replayed(world), output) == ([], [])
    assert host.metric("restore_duration_seconds_count") == 1


def test_a_daemon_is_not_ready_while_it_restores(kafka, unique, monkeypatch):
    read, reading, may_read = CheckpointLog.read, threading.Event(), threading.Event()
    monkeypatch.setattr(CheckpointLog, "read", lambda log: reading.set() or (may_read.wait() and read(log)))
    with hosted(PAIR, wired(kafka.address, unique)) as host:
        host.until(reading.is_set)
        host.until(lambda: host.health.why_unready() == "restoring")
        may_read.set()
        host.until_ready()


@pytest.mark.parametrize("clock", ["wall", "event"])
def test_each_dead_letter_is_written_once_with_its_cause_and_position(kafka, unique, clock):
    world = PAIR.with_settings(max_claims=1)
    topology = wired(kafka.address, unique, shards=2, clock=clock)
    messages = [
        None,
        Share("a", "x", START),
        b"\xff",
        Share("a", "y", START + 1),
        b"{}",
        Share("b", "x", START + 2),
    ]
    produce(topology, [(0, message) for message in messages])
    with hosted(world, topology) as host:
        host.until(lambda: host.metric("dead_letters_total") == 2 * 4)
    letters = [json.loads(value) for value in read_topic(topology.cluster, topology.dead_letter_topic)]
    assert sorted(letter["offset"] for letter in letters) == [0, 2, 3, 4]
    assert all(letter["cause"] and letter["topic"] == topology.input_topic for letter in letters)
    assert pairs(output_of(topology)) == [("b", "x")]


def test_after_downtime_what_is_owed_goes_first_and_missed_ticks_do_not_close(kafka, unique):
    world = World(chain("a", "b", "c", p=0.5), None, [], Settings(tick=SECOND // 10, min_risk=0))
    topology = wired(kafka.address, unique, partitions=2, clock="wall")
    with hosted(world, topology) as host:
        host.until_ready()
    then = now() - 600 * SECOND
    # More than one poll holds, so that the changes in the other partition are not read with them.
    shares = [Share("a", f"claim {number // 60}", then + number) for number in range(3_000)]
    changes = [Follow("d", "a", then - 2), Unguard("d", then - 1)]
    produce(topology, [*((0, share) for share in shares), *((1, change) for change in changes)])
    restarted = now()
    with hosted(world, topology) as host:
        host.until(lambda: host.metric("deliveries_total") > 50)
    with closing(Reader(topology.cluster, topology.output_topic)) as reader:
        reader.read()
    written = {"exposed": [], "scheduled": []}
    for record in reader.records:
        written[json.loads(record.value)["reason"]].append(record.timestamp)
    assert len(written["exposed"]) == 50
    assert max(written["exposed"]) <= min(written["scheduled"])
    assert host.metric("tick_duration_seconds_count") <= 1 + (now() - restarted) / world.settings.tick


def test_input_lost_to_retention_is_reported(kafka, unique, caplog):
    topology = wired(kafka.address, unique, clock="wall")
    produce(topology, [(0, Share("a", "read", START))])
    with hosted(PAIR, topology) as host:
        await_output(host, topology, 1)
    produce(topology, [(0, Share("a", claim, START)) for claim in ("lost", "lost too", "kept")])
    with raw_admin(topology.cluster) as admin:
        admin.delete_records({TopicPartition(topology.input_topic, 0): 3})
    with hosted(PAIR, topology) as host:
        assert pairs(await_output(host, topology, 2)) == [("b", "read"), ("b", "kept")]
    assert host.metric("lost_messages_total") == 2
    assert "INPUT LOST: offsets 1 to 2" in caplog.text


def test_a_partition_added_to_the_input_is_read(kafka, unique):
    cluster = Cluster(kafka.address, {"metadata_max_age_ms": 500})
    topology = wired(kafka.address, unique, clock="wall", cluster=cluster)
    with hosted(PAIR, topology) as host:
        host.until_ready()
        with raw_admin(cluster) as admin:
            admin.create_partitions({topology.input_topic: 2})
        host.until(lambda: ensure_topic(cluster, topology.input_topic).partitions == 2)
        produce(topology, [(1, Share("a", "x", START))])
        assert pairs(await_output(host, topology, 1)) == [("b", "x")]


def test_a_misdated_event_and_then_silence_leave_the_stored_clock_alone(kafka, unique):
    world, topology = busy_world(9, steps=100), wired(kafka.address, unique, idle_after=SECOND)
    before = [event for event in world.events if event.time <= world.events[100].time]
    misdated = Share("stranger", "tomorrow", now() + 400 * DAY)
    produce(topology, [(0, event) for event in (*before, misdated)])
    with hosted(world, topology) as host:
        host.until(lambda: host.metric("events_total") == len(before) + 1)
    assert host.metric("future_events_total") == 1
    publish(topology, world.events[len(before) :])
    with hosted(world, topology) as host:
        await_output(host, topology, len(replayed(world)))
    assert difference(replayed(world), output_of(topology)) == ([], [])


def test_a_restart_on_an_updated_graph_repeats_nothing_and_sends_what_is_newly_owed(kafka, unique):
    topology = wired(kafka.address, unique, clock="wall")
    produce(topology, [(0, Share("a", "x", START))])
    with hosted(PAIR, topology) as host:
        await_output(host, topology, 1)
    follows = chain("a", "b")
    follows.add_edge("0, who sorts first", "a", p=0.1)
    with hosted(replace(PAIR, follows=follows), topology) as host:
        await_output(host, topology, 2)
    assert sorted(pairs(output_of(topology))) == [("0, who sorts first", "x"), ("b", "x")]


def test_options_that_would_misread_the_state_are_refused_with_the_remedy(kafka, unique):
    topology = wired(kafka.address, unique, shards=2)
    with hosted(PAIR, topology) as host:
        host.until(lambda: host.metric("shard_owned") == 2)
    for world, changed, remedy in (
        (PAIR, replace(topology, shards=3), "Use --shards 2"),
        (PAIR.with_settings(tick=SECOND), topology, "Go back to --tick 1m"),
        (PAIR, replace(topology, clock="wall"), "Go back to --clock event"),
        (PAIR, replace(topology, input_topic=f"{unique}.other"), f"Go back to --input-topic {unique}.in"),
    ):
        with pytest.raises(InputError, match=remedy):
            Hosted(world, changed).join()


def test_a_state_topic_that_retention_would_empty_is_refused(kafka, unique):
    topology = wired(kafka.address, unique)
    ensure_topic(topology.cluster, topology.state_topic, 1, {"cleanup.policy": "delete"})
    with pytest.raises(InputError, match="set it to compact"):
        Hosted(PAIR, topology).join()


def test_an_unreachable_broker_gives_one_message(caplog):
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(ClusterError, match=f"cannot reach Kafka at {address}: .*(?i:refused)"):
        Hosted(PAIR, Topology(cluster=Cluster(address, {"bootstrap_timeout_ms": 500}))).join()
    assert [record for record in caplog.records if record.levelno >= logging.WARNING] == []


def test_another_producers_open_transaction_in_the_output_stops_no_commit(kafka, unique):
    topology = wired(kafka.address, unique, clock="wall")
    with closing(raw_producer(topology.cluster, transactional_id=f"other-{unique}")) as other:
        other.init_transactions()
        other.begin_transaction()
        for partition in range(2):
            other.send(topology.output_topic, b"open", partition=partition).get()
        with hosted(PAIR, topology) as host:
            for count, claim in enumerate("xy", 1):
                produce(topology, [(0, Share("a", claim, START))])
                host.until(lambda count=count: host.metric("deliveries_total") == count)
            assert output_of(topology) == []
            other.abort_transaction()
            assert pairs(await_output(host, topology, 2)) == [("b", "x"), ("b", "y")]
    assert host.metric("failed_transactions_total") == 0


def test_brokers_that_cannot_describe_transactions_are_served_all_the_same(kafka, unique):
    """The client is told to speak as to Kafka 2.8."""
    topology = wired(kafka.address, unique, clock="wall")
    older = Cluster(kafka.address, {"api_version": (2, 8)})
    with closing(older.client.probe()) as probe:
        assert not probe.describes_transactions
    produce(topology, [(0, Share("a", "x", START))])
    with hosted(PAIR, replace(topology, cluster=older)) as host:
        assert pairs(await_output(host, topology, 1)) == [("b", "x")]


@pytest.mark.parametrize("error", [UnknownBrokerIdError(3), KeyError(3)], ids=repr)
def test_a_group_client_that_fails_is_replaced(kafka, unique, monkeypatch, error):
    poll, errors = KafkaConsumer.poll, [error]

    def poll_or_fail(consumer, *arguments):
        if consumer.config["group_id"] and errors:
            raise errors.pop()
        return poll(consumer, *arguments)

    monkeypatch.setattr(KafkaConsumer, "poll", poll_or_fail)
    with hosted(PAIR, wired(kafka.address, unique)) as host:
        host.until(lambda: host.metric("shard_owned"))
    assert not errors
