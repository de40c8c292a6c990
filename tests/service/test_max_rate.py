"""`--max-rate` in the daemon."""

import json
import time
from collections import Counter
from contextlib import closing
from dataclasses import replace

import pytest

from scheduler.core.events import Share
from scheduler.core.settings import MaxRate
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND
from scheduler.formats.messages.codec import encode_event
from scheduler.service.clocks.base import now
from scheduler.service.reshard import reshard
from scheduler.transport.kafka.writer import KafkaWriter
from tests.core.test_max_rate import START, delayed, star
from tests.core.worlds import random_world
from tests.service.hosting import Reader, await_output, hosted, produce, replayed, through_pipe, wired
from tests.service.operating import command


def pushes(values):
    return [each for each in map(json.loads, values) if each.get("interrupt", True)]


@pytest.mark.parametrize("clock", ["event", "wall"])
def test_a_pipe_keeps_to_the_cap_and_reports_it(clock):
    world = delayed(star(a=50, a3=2), rate=MaxRate(1, 10_000 * DAY))
    host, lines = through_pipe(world, [encode_event(Share("a", "x", START))], clock)
    assert [(each["user"], each["priority"]) for each in pushes(lines)] == [("a3", 3)]
    assert (len(lines), host.metric("over_rate_deliveries_total")) == (50, 49)


@pytest.mark.kafka
def test_fewer_pushes_than_shards_are_refused(kafka):
    status, _, errors = command(
        "run", f"--bootstrap-servers={kafka.address}", "--shards=3", "--max-rate=2/1m"
    )
    assert (status, "3 shards" in errors) == (2, True)


@pytest.mark.kafka
@pytest.mark.parametrize("clock", ["event", "wall"])
def test_the_cap_holds_through_a_restart_and_a_reshard(kafka, unique, clock):
    world = delayed(star(a=10, b=10, c=200), rate=MaxRate(60, 10_000 * DAY))
    topology, counts = wired(kafka.address, unique, clock=clock), []
    for sharer, shards, total in (("a", 1, 10), ("b", 1, 20), ("c", 2, 220)):
        if shards != topology.shards:
            reshard(topology.cluster, topology.group, shards)
            topology = replace(topology, shards=shards)
        produce(topology, [(0, Share(sharer, "x", now()))])
        with hosted(world, topology) as host:
            counts.append(len(pushes(await_output(host, topology, total))))
    assert counts[:2] == [10, 20]
    assert 40 <= counts[2] <= 60


@pytest.mark.kafka
def test_on_the_wall_clock_no_window_of_writing_exceeds_the_cap_though_commits_are_slow(
    kafka, unique, monkeypatch
):
    commit, window = KafkaWriter.commit, SECOND // 2
    monkeypatch.setattr(KafkaWriter, "commit", lambda *arguments: (time.sleep(0.3), commit(*arguments)))
    world = delayed(star(a=30), rate=MaxRate(20, window), claim_ttl=HOUR)
    topology = wired(kafka.address, unique, clock="wall")
    with hosted(world, topology) as host:
        host.until_ready()
        for number in range(25):
            produce(topology, [(0, Share("a", f"c{number}", now()))])
            time.sleep(0.05)
        await_output(host, topology, 25 * 30)
    with closing(Reader(topology.cluster, topology.output_topic)) as reader:
        reader.read()
    used = Counter(record.timestamp * 1000 // window for record in reader.records if pushes([record.value]))
    assert len(used) > 1
    assert max(used.values()) <= 20


def test_the_event_clock_writes_a_replays_priorities():
    for seed in (1, 5):
        world = random_world(seed, max_rate=MaxRate(5, 2 * MINUTE))
        assert through_pipe(world)[1] == replayed(world)
