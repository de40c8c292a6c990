"""An erased id leaves the state topic, on a real broker with the topics that the daemon creates."""

import re
import threading
from contextlib import closing
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import zstandard

from scheduler.core.events import Erase, Follow, Guard, Share
from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, SECOND
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.state.export_file import read_export
from scheduler.formats.state.pieces import Identity, decode_piece
from scheduler.service import staging
from scheduler.service.group_state import prepare
from scheduler.transport.kafka import checkpoint_log
from scheduler.transport.kafka.checkpoint_log import CheckpointLog
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import ensure_topic
from tests.core.worlds import START, World
from tests.raw_kafka import cluster_at
from tests.service.check.on_kafka import checked
from tests.service.hosting import hosted, output_of, pairs, publish, read_topic, stop_while_owing, wired
from tests.service.test_moving import exported, imported
from tests.service.test_reshard import serve

GONE = "the erased user"
WORLD = World(
    nx.DiGraph([(GONE, "star"), ("fan", "star"), ("fan", GONE)]), None, [], Settings(policy="delayed")
)
EVENTS = [Guard(GONE, START, "Asia/Tokyo"), Share("star", "x", START + 1), Share(GONE, "y", START + 2)]


def is_stored(topology):
    """Whether any record names the user, aborted ones too. Each checkpoint here is one record."""
    values = filter(None, read_topic(topology.cluster, topology.state_topic, "read_uncommitted"))
    return any(GONE.encode() in zstandard.decompress(decode_piece(value).data) for value in values)


@pytest.mark.kafka
@pytest.mark.parametrize(
    ("clock", "client"), [("wall", "kafka-python"), ("event", "librdkafka")], indirect=["client"]
)
@pytest.mark.usefixtures("client")
def test_an_idle_group_purges_the_id_and_one_key_keeps_the_opt_out_in_every_shard(
    kafka, unique, tmp_path, clock, monkeypatch
):
    topology = wired(kafka.address, unique, clock=clock, shards=2, erase_within=4 * SECOND)
    with closing(topology.cluster.client.producer()) as producer:
        kind = type(producer)
    records, commit, erasures = CheckpointLog.records, kind.commit, []

    def noting_erasures(log, checkpoint):
        erasures.extend([threading.current_thread()] * len(checkpoint.state.erased))
        return records(log, checkpoint)

    def failing_at_the_first_erasure(producer):
        if erasures[:1] == [threading.current_thread()]:
            raise ClusterError("cut short")
        commit(producer)

    monkeypatch.setattr(CheckpointLog, "records", noting_erasures)
    monkeypatch.setattr(kind, "commit", failing_at_the_first_erasure)
    publish(topology, EVENTS, end=False)
    with hosted(WORLD, topology) as host:
        host.until(lambda: len(output_of(topology)) == 3 and is_stored(topology))
        publish(topology, [Erase(GONE, START + 3)], end=False)
        host.until(lambda: not is_stored(topology))
    assert len(erasures) > topology.shards
    logs = staging.logs_of(topology.cluster, ensure_topic(topology.cluster, topology.state_topic))
    assert [len(key) for key in {state.identity.erasure_key for state in logs}] == [32]
    with read_export(path := exported(topology, tmp_path)) as export:
        assert not any(GONE.encode() in zstandard.decompress(stored.data) for stored in export)

    new = imported(path, topology, shards=1)
    publish(new, [Follow(GONE, "star", START + 4), Share("star", "z", START + 5)])
    serve(WORLD, new, 2)
    assert [pair for pair in pairs(output_of(new)) if pair[1] == "z"] == [("fan", "z")]
    assert not is_stored(new)


@pytest.mark.kafka
@pytest.mark.parametrize("is_moved", [False, True], ids=["restarted", "imported"])
def test_a_purge_that_was_pending_is_done_by_the_next_owner(kafka, unique, tmp_path, caplog, is_moved):
    """The erased user's share is still owed to thousands, in deliveries that name them."""
    world = replace(WORLD, follows=nx.DiGraph((f"fan {number}", GONE) for number in range(3_000)))
    world = world.with_limits(deliveries_per_commit=500)
    topology = wired(kafka.address, unique, erase_within=4 * SECOND)
    prepare(topology.cluster, topology, world.settings)
    publish(topology, [*EVENTS, Erase(GONE, START + 3)], end=False)
    stop_while_owing(world, replace(topology, erase_within=DAY))
    assert is_stored(topology)
    if is_moved:
        topology = imported(exported(topology, tmp_path), topology, erase_within=4 * SECOND)
        assert "may still name users" in caplog.text
    with hosted(world, topology) as host:
        host.until(lambda: not is_stored(topology))
    assert len(output_of(topology)) == 3_000


def test_one_snapshot_serves_many_erasures_and_its_tombstones_take_few_commits(monkeypatch):
    clock = [DAY]
    monkeypatch.setattr(checkpoint_log.time, "time_ns", lambda: 1000 * clock[0])
    identity = Identity(1, 1, "wall", "shares", erase_within=10 * DAY)
    limits = replace(Settings().limits, bytes_before_snapshot=1 << 40)
    log = CheckpointLog(cluster_at("127.0.0.1:1"), "unused", 0, identity, limits)

    def commit(erased=0):
        state = SavedLedger(log.wants_snapshot, True, 0, 0, 0, erased=np.zeros(erased, np.int32))
        return state.begins, log.records(ShardCheckpoint(state, {}, [], 0))

    commit()
    for _ in range(5_000):
        assert not log.has_snapshot_work
        begins, records = commit(erased=1)
        assert (begins, decode_piece(records[-1][1]).erased_at) == (False, DAY)
        clock[0] += DAY // 1_000
    purge = []
    while log.has_snapshot_work:
        purge.append(commit())
    assert [begins for begins, _ in purge] == [True, *[False] * 5]
    assert sum(value is None for _, records in purge for _, value in records) == 5_001
    assert decode_piece(purge[-1][1][-1][1]).erased_at is None


@pytest.mark.kafka
def test_check_prints_the_command_for_topics_that_fall_short(kafka, unique, tmp_path, caplog):
    topology = wired(kafka.address, unique, clock="wall")
    prepare(topology.cluster, topology, Settings())
    assert "kafka-configs.sh" not in checked(topology, tmp_path) + caplog.text
    assert re.findall(r"warning .*--entity-name (.*)", checked(topology, tmp_path, "--erase-within=4s")) == [
        f"{unique}.dead-letters --add-config retention.ms=2000,segment.ms=1000",
        f"{unique}.state --add-config max.compaction.lag.ms=1000,segment.ms=1000",
    ]
