"""Recovery from Kafka alone, where the state is awkward: compacted, huge, or half sent."""

from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest
from kafka.errors import KafkaError

from scheduler.core.engine import Engine
from scheduler.core.events import Follow, Share, Shares
from scheduler.core.graph import Graph
from scheduler.core.settings import Settings
from scheduler.formats.state import Checkpoint
from scheduler.service.clocks import now
from scheduler.service.preflight import prepare, state_log
from scheduler.transport import statelog
from scheduler.transport.topics import ensure_topic
from scheduler.transport.transactions import KafkaWriter
from tests.core.worlds import START, World, chain
from tests.service.hosting import (
    EAGER_COMPACTION,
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
from tests.service.operating import eventually
from tests.service.traffic import busy_world

pytestmark = pytest.mark.kafka

DELAYED = World(chain("a", "b"), None, [], Settings(policy="delayed"))


def numbered_ids(count):
    return pa.array(np.random.default_rng(0).choice(10**15, count, replace=False)).cast(pa.string())


def take_over(wiring, settings):
    """Shard 0's writer, as a new owner holds it."""
    prepare(wiring.cluster, wiring, settings)
    state = state_log(wiring.cluster, wiring, settings, 0)
    topics = {name: getattr(wiring, name) for name in ("input_topic", "output_topic", "dead_letter_topic")}
    writer = KafkaWriter(wiring.cluster, f"{wiring.group}.0", state, **topics)
    writer.fence()
    list(state.read())
    return closing(writer)


def test_recovery_after_forced_compaction_loses_and_repeats_nothing(kafka, unique, monkeypatch):
    monkeypatch.setattr(statelog, "_LIGHT", 0)
    world, wiring = busy_world(6), wired(kafka.address, unique)
    ensure_topic(wiring.cluster, wiring.state_topic, 1, EAGER_COMPACTION)
    times, expected = sorted({event.time for event in world.events}), replayed(world)
    with hosted(world, wiring) as host:
        for sent, time in enumerate(times[:-100:10]):
            publish(
                wiring, [event for event in world.events if time <= event.time < times[10 * sent + 10]], False
            )
        rest = [event for event in world.events if event.time >= times[10 * sent + 10]]
        host.until(lambda: host.metric("events_total") == len(world.events) - len(rest))

    def compacted():
        with closing(Reader(wiring.cluster, wiring.state_topic)) as reader:
            reader.read()
        return reader.records[0].offset > 0

    host.until(compacted)
    publish(wiring, rest)
    with hosted(world, wiring) as host:
        await_output(host, wiring, len(expected))
    assert difference(expected, output_of(wiring)) == ([], [])


def test_a_claim_with_a_million_sharers_is_stored_and_restored(kafka, unique):
    wiring, ids = wired(kafka.address, unique, clock="wall"), numbered_ids(1_000_000)
    graph = Graph.from_numbers(ids, np.array([0], np.int32), np.array([1], np.int32))
    engine = Engine(graph, DELAYED.settings)
    engine.apply(Shares(ids, pa.repeat("viral", len(ids)), np.full(len(ids), START)), now())
    with take_over(wiring, DELAYED.settings) as writer:
        writer.commit([], [], lambda full: Checkpoint(engine.checkpoint(full), {}, [], 0))
    assert sum(map(len, read_topic(wiring.cluster, wiring.state_topic))) > 8 * 2**20

    sharers = [ids[place].as_py() for place in (0, 500_000, 999_999)]
    follows = [Follow(sharers[0], sharers[1], START), *(Follow(f"fan of {s}", s, START) for s in sharers)]
    produce(wiring, [(0, follow) for follow in follows])
    with hosted(DELAYED, wiring, graph) as host:
        await_output(host, wiring, len(sharers))
    assert sorted(pairs(output_of(wiring))) == sorted((f"fan of {sharer}", "viral") for sharer in sharers)


def test_a_large_fan_out_survives_a_restart_and_keeps_no_other_exposure_waiting(kafka, unique):
    wiring, ids = wired(kafka.address, unique, clock="wall"), numbered_ids(60_003)
    celebrity, quiet, friend, *fans = ids.to_pylist()
    followees = np.array([1, *[0] * len(fans)], np.int32)
    graph = Graph.from_numbers(ids, np.arange(2, len(ids), dtype=np.int32), followees)
    produce(wiring, [(0, Share(celebrity, "big", START))])
    with hosted(DELAYED, wiring, graph) as host:
        host.until(lambda: host.metric("deliveries_total"))
    assert host.metric("deliveries_total") < len(fans)
    produce(wiring, [(0, Share(quiet, "small", START))])
    with hosted(DELAYED, wiring, graph) as host:
        host.until(lambda: host.metric("events_total"))
        output = pairs(await_output(host, wiring, len(fans) + 1))
    assert difference([(friend, "small"), *((fan, "big") for fan in fans)], output) == ([], [])
    with closing(Reader(wiring.cluster, wiring.output_topic)) as reader:
        reader.read()
    written = {record.key.decode(): record.timestamp for record in reader.records}
    assert written[friend] < max(written.values())


def test_a_fenced_owner_commits_nothing(kafka, unique):
    wiring, engine = wired(kafka.address, unique), DELAYED.engine(journal=True)

    def commit(writer, claim):
        deliveries = engine.apply(Shares.of([Share("a", claim, START)]))
        writer.commit([deliveries], [], lambda full: Checkpoint(engine.checkpoint(full), {}, [], 0))

    with take_over(wiring, DELAYED.settings) as old:
        commit(old, "before")
        with take_over(wiring, DELAYED.settings) as new:
            with pytest.raises(KafkaError):
                commit(old, "zombie")
            commit(new, "after")
    eventually(lambda: len(output_of(wiring)) > 1)
    assert pairs(output_of(wiring)) == [("b", "before"), ("b", "after")]
