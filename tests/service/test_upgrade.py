"""A group that an earlier release ran until half way through a stream is taken over by this one.

`released/CLOCK.json.gz` hold the stream, and what the daemon of commit 8e517ad wrote on Apache Kafka before
it was stopped: its state topic's records in format 1, and its deliveries. `released/CLOCK-2.json.gz` hold
what that of 31b6f75 wrote for the same stream, in format 2. They are never written again.
"""

import base64
import gzip
import json
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path

import msgspec
import networkx as nx
import pytest
import zstandard

from scheduler.core.settings import Settings
from scheduler.core.units import DAY
from scheduler.formats.messages.codec import decode_event
from scheduler.formats.messages.fields import Mark
from scheduler.formats.state.pieces import decode_piece
from scheduler.service.reshard import reshard
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import ensure_topic
from scheduler.transport.kafka.writer import KafkaWriter
from tests.core.worlds import SLOW_SNAPSHOTS, TICK, World
from tests.raw_kafka import raw_producer
from tests.service.hosting import (
    Reader,
    await_output,
    difference,
    hosted,
    output_of,
    produce,
    replayed,
    wired,
)

pytestmark = [pytest.mark.kafka, pytest.mark.usefixtures("client")]

#: The wall clock's claims have to outlive the sample's age, and its ticks have no counterpart in a replay.
SETTINGS = {
    "event": Settings(policy="leveled", tick=TICK, claim_ttl=8 * TICK, min_risk=0.0),
    "wall": Settings(policy="delayed", tick=TICK, claim_ttl=36_500 * DAY),
}


def released(name):
    return json.loads(
        gzip.decompress((Path(__file__).with_name("released") / f"{name}.json.gz").read_bytes())
    )


def without_topic_ids(checkpoint):
    """Format 2 names the id of the input topic, and the test's topic has another."""
    fields = msgspec.msgpack.decode(zstandard.decompress(checkpoint))
    for cursor in fields["cursors"].values():
        cursor["topic_id"] = ""
    return zstandard.compress(msgspec.msgpack.encode(fields))


def left_by_the_release(kafka, unique, clock, version=1):
    """The topics as that daemon left them, but with the rest of the stream written; and what it delivered."""
    sample = released(clock) | (released(f"{clock}-2") if version == 2 else {})
    topology = wired(kafka.address, unique, clock=clock)
    ensure_topic(topology.cluster, topology.state_topic, 1, {"cleanup.policy": "compact"})
    with closing(raw_producer(topology.cluster)) as producer:
        for key, value in sample["state"]:
            piece = msgspec.msgpack.decode(base64.b64decode(value))
            piece["identity"]["input_topic"] = topology.input_topic
            assert piece["version"] == version
            if version == 2:
                piece["data"] = without_topic_ids(piece["data"])
            producer.send(topology.state_topic, msgspec.msgpack.encode(piece), key.encode())
    events = [decode_event(line.encode()) for line in sample["events"]]
    produce(topology, [(0, event) for event in (*events, Mark(events[-1].time, end=True))])
    follows = nx.DiGraph()
    follows.add_edges_from(sample["follows"], p=0.125)
    return (
        World(follows, None, events, SETTINGS[clock]),
        topology,
        [line.encode() for line in sample["deliveries"]],
    )


def finish(world, topology, before, is_done=lambda: True):
    expected = replayed(world)
    assert 0.2 < len(before) / len(expected) < 0.8
    with hosted(world, topology) as host:
        await_output(host, topology, len(expected) - len(before))
        host.until(is_done)
    assert difference(expected, [*before, *output_of(topology)]) == ([], [])


@pytest.mark.parametrize("clock", SETTINGS)
def test_the_joined_output_equals_the_replay_though_the_migration_is_cut_short_twice(
    kafka, unique, clock, monkeypatch
):
    world, topology, before = left_by_the_release(kafka, unique, clock)
    commit, commits, cut_short = KafkaWriter.commit, count(1), []

    def failing(writer, *arguments):
        commit(writer, *arguments)
        if next(commits) <= 2:
            cut_short.append(not arguments[0].checkpoint.state.complete)
            raise ClusterError("cut short")

    world = world.with_limits(**SLOW_SNAPSHOTS | {"snapshot_rows": 500})
    monkeypatch.setattr(KafkaWriter, "commit", failing)
    finish(world, topology, before, lambda: len(cut_short) == 2)
    assert cut_short == [True, True]

    def versions():
        with closing(Reader(topology.cluster, topology.state_topic)) as reader:
            reader.read()
        latest = {record.key: record.value for record in reader.records}
        return {decode_piece(value).version for value in latest.values() if value}

    with hosted(world, topology) as host:
        host.until(lambda: versions() == {3})


@pytest.mark.parametrize("clock", SETTINGS)
def test_the_joined_output_equals_the_replay_after_format_2(kafka, unique, clock):
    finish(*left_by_the_release(kafka, unique, clock, version=2))


@pytest.mark.parametrize("version", [1, 2])
def test_it_can_be_resharded_before_this_release_has_run_it(kafka, unique, version):
    world, topology, before = left_by_the_release(kafka, unique, "event", version)
    reshard(topology.cluster, topology.group, 2)
    finish(world, replace(topology, shards=2), before)
