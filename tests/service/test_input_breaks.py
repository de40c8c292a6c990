"""An input topic that is created anew, or loses its tail, under the daemon's stored positions."""

import os
from contextlib import ExitStack
from dataclasses import replace

import networkx as nx
import pytest

from scheduler.core.events import Guard, Share, Unguard
from scheduler.core.settings import Settings
from scheduler.formats.messages.codec import encode_event
from scheduler.formats.reading import Reading
from scheduler.transport.kafka.cluster import ensure_topic
from tests.core.worlds import START, World
from tests.raw_kafka import raw_admin
from tests.service.check.on_kafka import checked
from tests.service.hosting import hosted, output_of, pairs, produce, wired
from tests.service.operating import eventually

pytestmark = pytest.mark.kafka

WORLD = World(nx.DiGraph([(fan, "star", {"p": 0.1}) for fan in ("fan", "quitter")]), None, [], Settings())
JOINS, QUITS = Guard("quitter", START), Unguard("quitter", START + 1)


def shares(prefix, count, after=100):
    return [Share("star", f"{prefix} {number}", START + after + number) for number in range(count)]


def write(topology, events, partition=0):
    produce(topology, [(partition, event) for event in events])


def sent_to(user, topology):
    return sorted(claim for to, claim in pairs(output_of(topology)) if to == user)


def claims(events):
    return sorted(event.claim for event in events)


def until_delivered(host, topology, event):
    host.until(lambda: event.claim in sent_to("fan", topology))


def recreate(topology, partitions=1):
    with raw_admin(topology.cluster) as admin:
        admin.delete_topics([topology.input_topic])
        eventually(lambda: topology.input_topic not in admin.list_topics())
    ensure_topic(topology.cluster, topology.input_topic, partitions)


@pytest.mark.parametrize("running", [False, True], ids=["stopped", "running"])
def test_a_topic_created_anew_is_read_from_its_start(kafka, unique, tmp_path, caplog, running):
    topology = wired(kafka.address, unique, clock="wall")
    old, new = shares("old", 10), shares("new", 15, after=200)
    write(topology, old)
    with ExitStack() as stack:
        host = stack.enter_context(hosted(WORLD, topology))
        until_delivered(host, topology, old[-1])
        if not running:
            stack.close()
        recreate(topology)
        write(topology, new)
        if not running:
            said = checked(topology, tmp_path)
            host = stack.enter_context(hosted(WORLD, topology))
        # Until it next looks at the topic's id, a running daemon may read on from its old offset.
        for share in (new[len(old) - 1], new[-1]):
            until_delivered(host, topology, share)
    assert sent_to("fan", topology) == claims(old + new)
    assert host.metric("input_resets_total") == 1
    assert f"INPUT RESET: {unique}.in was deleted and created anew" in caplog.text
    assert running or f"INPUT RESET: {unique}.in was deleted and created anew" in said
    assert "INPUT RESET" not in checked(topology, tmp_path)


def test_a_topic_of_which_nothing_had_been_read_is_missed_too(kafka, unique):
    topology = wired(kafka.address, unique, clock="wall")
    with hosted(WORLD, topology) as host:
        host.until_ready()
    write(topology, shares("lost", 1))
    recreate(topology)
    with hosted(WORLD, topology) as host:
        host.until_ready()
    assert host.metric("input_resets_total") == 1


def test_an_old_guard_in_a_new_topic_undoes_no_opt_out_even_after_a_restart(kafka, unique):
    topology = wired(kafka.address, unique, partitions=3, clock="wall")
    first, second, third = shares("claim", 3)
    write(topology, [JOINS, QUITS, first], partition=2)
    with hosted(WORLD, topology) as host:
        until_delivered(host, topology, first)
    recreate(topology, partitions=2)
    with hosted(WORLD, topology) as host:
        host.until_ready()
    wrapped = b'{"schema": null, "payload": %b}' % encode_event(JOINS).replace(b"user", b"who")
    topology = replace(topology, reading=Reading(fields={"user": "who"}))
    write(topology, [JOINS, wrapped, second], partition=1)
    with hosted(WORLD, topology) as host:
        until_delivered(host, topology, second)
        assert sent_to("quitter", topology) == []
        assert (host.metric("ignored_guards_total"), host.metric("input_resets_total")) == (2, 0)
        write(topology, [Guard("quitter", third.time), third], partition=1)
        host.until(lambda: third.claim in sent_to("quitter", topology))


@pytest.mark.parametrize(
    ("running", "count"), [(False, 2), (False, 9), (True, 9)], ids=["shorter", "grown again", "running"]
)
def test_a_truncated_partition_is_read_from_the_cut(own_kafka, unique, tmp_path, caplog, running, count):
    topology = wired(own_kafka.address, unique, clock="wall")
    cut, new = shares("cut", 5), shares("new", count, after=200)
    write(topology, [JOINS])
    (segment,) = (own_kafka.data / f"{unique}.in-0").glob("*.log")
    size = segment.stat().st_size
    write(topology, [QUITS, *cut])
    with ExitStack() as stack:
        host = stack.enter_context(hosted(WORLD, topology))
        until_delivered(host, topology, cut[-1])
        if not running:
            stack.close()
        own_kafka.kill()
        os.truncate(segment, size)  # As a power cut does to what had not reached the disk.
        own_kafka.start()
        write(topology, new)
        if not running:
            said = checked(topology, tmp_path)
            host = stack.enter_context(hosted(WORLD, topology))
        until_delivered(host, topology, new[-1])
    assert sent_to("quitter", topology) == []
    assert sent_to("fan", topology) == claims(cut + new)
    assert (host.metric("input_resets_total"), host.metric("ignored_guards_total")) == (1, 0)
    news = f"INPUT RESET: {unique}.in partition 0 was truncated below offset 7"
    assert news in caplog.text
    assert running or news in said
