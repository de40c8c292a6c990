"""Recovery from Kafka alone, where the state is awkward: compacted, huge, or half sent."""

import gc
import logging
import weakref
from contextlib import ExitStack, closing

import numpy as np
import pyarrow as pa
import pytest

from scheduler.core.engine import Engine
from scheduler.core.events import Activity, Follow, Share
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.service.clocks.base import now
from scheduler.service.group_state import checkpoint_log, kafka_writer, prepare
from scheduler.transport.interfaces import Commit
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import ensure_topic
from scheduler.transport.kafka.writer import KafkaWriter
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

pytestmark = [pytest.mark.kafka, pytest.mark.slow, pytest.mark.usefixtures("client")]

DELAYED = World(chain("a", "b"), None, [], Settings(policy="delayed"))


def numbered_ids(count):
    return pa.array(np.random.default_rng(0).choice(10**15, count, replace=False)).cast(pa.string())


def take_over(topology, settings):
    """Shard 0's writer, as a new owner holds it."""
    prepare(topology.cluster, topology, settings)
    state = checkpoint_log(topology.cluster, topology, settings, 0)
    writer = kafka_writer(topology.cluster, topology, state)
    writer.fence()
    list(state.read())
    return closing(writer)


def test_recovery_after_forced_compaction_loses_and_repeats_nothing(kafka, unique):
    world, topology = busy_world(6).with_limits(bytes_before_snapshot=0), wired(kafka.address, unique)
    ensure_topic(topology.cluster, topology.state_topic, 1, EAGER_COMPACTION)
    times, expected = sorted({event.time for event in world.events}), replayed(world)
    with hosted(world, topology) as host:
        for sent, time in enumerate(times[:-100:10]):
            publish(topology, [e for e in world.events if time <= e.time < times[10 * sent + 10]], False)
            rest = [event for event in world.events if event.time >= times[10 * sent + 10]]
            # Each part gets commits of its own, or there may be nothing to compact.
            host.until(lambda rest=rest: host.metric("events_total") == len(world.events) - len(rest))

    def compacted():
        with closing(Reader(topology.cluster, topology.state_topic)) as reader:
            reader.read()
        return reader.records[0].offset > 0

    host.until(compacted)
    publish(topology, rest)
    with hosted(world, topology) as host:
        await_output(host, topology, len(expected))
    assert difference(expected, output_of(topology)) == ([], [])


def test_a_claim_with_a_million_sharers_is_stored_and_restored(kafka, unique):
    topology, ids = wired(kafka.address, unique, clock="wall"), numbered_ids(1_000_000)
    graph = LoadedGraph.from_numbers(ids, np.array([0], np.int32), np.array([1], np.int32))
    engine = Engine(graph, DELAYED.settings)
    engine.apply(Activity.of_shares(ids, pa.repeat("viral", len(ids)), np.full(len(ids), START)), now())
    with take_over(topology, DELAYED.settings) as writer:
        for state in engine.state.snapshot():
            writer.commit(Commit([], [], ShardCheckpoint(state, {}, [], 0)))
    assert sum(map(len, read_topic(topology.cluster, topology.state_topic))) > 6 * 2**20

    sharers = [ids[place].as_py() for place in (0, 500_000, 999_999)]
    follows = [Follow(sharers[0], sharers[1], START), *(Follow(f"fan of {s}", s, START) for s in sharers)]
    produce(topology, [(0, follow) for follow in follows])
    with hosted(DELAYED, topology, graph) as host:
        await_output(host, topology, len(sharers))
    assert sorted(pairs(output_of(topology))) == sorted((f"fan of {sharer}", "viral") for sharer in sharers)


def test_a_large_fan_out_survives_a_restart_and_keeps_no_other_exposure_waiting(kafka, unique):
    topology, ids = wired(kafka.address, unique, clock="wall"), numbered_ids(60_003)
    celebrity, quiet, friend, *fans = ids.to_pylist()
    followees = np.array([1, *[0] * len(fans)], np.int32)
    graph = LoadedGraph.from_numbers(ids, np.arange(2, len(ids), dtype=np.int32), followees)
    produce(topology, [(0, Share(celebrity, "big", START))])
    with hosted(DELAYED, topology, graph) as host:
        host.until(lambda: host.metric("deliveries_total"))
    assert host.metric("deliveries_total") < len(fans)
    produce(topology, [(0, Share(quiet, "small", START))])
    # With the usual slices, the queue may be empty before the consumer's first fetch has returned.
    with hosted(DELAYED.with_limits(queue_slice=150), topology, graph) as host:
        host.until(lambda: host.metric("events_total"))
        output = pairs(await_output(host, topology, len(fans) + 1))
    assert difference([(friend, "small"), *((fan, "big") for fan in fans)], output) == ([], [])
    with closing(Reader(topology.cluster, topology.output_topic)) as reader:
        reader.read()
    written = {record.key.decode(): record.timestamp for record in reader.records}
    assert written[friend] < max(written.values())


def test_a_fenced_owner_commits_nothing(kafka, unique):
    topology, engine = wired(kafka.address, unique), DELAYED.engine(incremental=True)

    def commit(writer, claim):
        deliveries = engine.apply(Activity.of([Share("a", claim, START)]))
        writer.commit(Commit([deliveries], [], ShardCheckpoint(engine.state.checkpoint(True), {}, [], 0)))

    with take_over(topology, DELAYED.settings) as old:
        commit(old, "before")
        with take_over(topology, DELAYED.settings) as new:
            with pytest.raises(ClusterError, match=r"(?i)fenced|epoch"):
                commit(old, "zombie")
            commit(new, "after")
    eventually(lambda: len(output_of(topology)) > 1)
    assert pairs(output_of(topology)) == [("b", "before"), ("b", "after")]


def test_a_failed_shard_leaves_no_memory_behind(kafka, unique, monkeypatch):
    topology = wired(kafka.address, unique)
    commit, failures = KafkaWriter.commit, ["the broker is gone"]

    def fail_once(writer, written):
        if written.deliveries and failures:
            raise ClusterError(failures.pop())
        commit(writer, written)

    monkeypatch.setattr(KafkaWriter, "commit", fail_once)
    monkeypatch.setattr(logging.getLogger("scheduler"), "propagate", False)  # pytest keeps logged errors.
    with hosted(DELAYED, topology) as host, ExitStack() as cleanup:
        first = weakref.ref(host.until(host.daemon.served)[0].state.engine)
        gc.disable()
        cleanup.callback(gc.enable)
        publish(topology, [Share("a", "x", START)])
        assert len(await_output(host, topology, 1)) == 1
        assert (failures, first()) == ([], None)
