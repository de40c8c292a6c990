"""A crowd's followers wait to be prebunked, and nothing but the order of deliveries shows it."""

import random
from collections import Counter
from itertools import islice

import networkx as nx
import pytest

from scheduler.core.engine import Engine
from scheduler.core.events import Share, Unfollow, in_steps
from scheduler.core.ledger import fan_outs
from scheduler.core.settings import Settings
from scheduler.formats.state import version2
from scheduler.formats.state.checkpoints import ShardCheckpoint
from tests.core.test_properties import pieces
from tests.core.worlds import flat, graph_of, night_world, plain_run, random_world, shifting_world


@pytest.fixture(autouse=True)
def small_crowds(monkeypatch):
    monkeypatch.setattr(fan_outs, "CROWD", 1)


def stored(state):
    return version2.decode(version2.encode(ShardCheckpoint(state, {}, [], 0))).state


@pytest.mark.parametrize("restarts", [0, 0.2])
@pytest.mark.parametrize("policy", ["delayed", "equidistant", "leveled"])
@pytest.mark.parametrize("make", [random_world, shifting_world, night_world])
def test_deliveries_are_the_same_however_long_crowds_wait(make, policy, restarts):
    waited = 0
    for seed in range(8):
        world, rng = make(seed, policy=policy), random.Random(seed)
        options = {"fans_out": True, "incremental": True, "outcomes": True}
        engine, log, deliveries = world.engine(**options), [], []
        for piece in pieces(world.events, rng):
            deliveries += flat(part for batch in in_steps(piece) for part in engine.feed(batch))
            deliveries += flat(islice(engine.fan_out(), rng.choice([0, 0, 1, 3])))
            waited += engine.fanning_out > 0
            log.append(stored(engine.checkpoint(begin_snapshot=not log)))
            if engine.fanning_out and rng.random() < restarts:
                engine = world.engine(**options)
                deliveries += engine.restore(log)
        deliveries += flat([*engine.fan_out(), *engine.run([])])
        assert Counter(deliveries) == Counter(plain_run(make, seed, policy, "hazard")), seed
    assert waited > 20


def test_one_who_waits_is_prebunked_before_they_unfollow_or_share_and_the_others_wait_on():
    graph = graph_of(nx.DiGraph((fan, "star") for fan in "abcd"))
    engine = Engine(graph, Settings(policy="delayed"), fans_out=True)

    def told(*events):
        return [(d.user, d.time, d.followee) for event in events for d in engine.apply(event)]

    assert told(Share("star", "x", 1)) == []
    assert told(Unfollow("c", "star", 2), Share("b", "x", 3)) == [("c", 1, "star"), ("b", 1, "star")]
    assert [delivery.user for delivery in flat(engine.fan_out())] == ["a", "d"]
    assert engine.fanning_out == 0
