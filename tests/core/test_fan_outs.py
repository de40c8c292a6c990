"""A large account's followers are deferred, and nothing but the order of deliveries shows it."""

import random
from collections import Counter
from itertools import islice

import networkx as nx
import pytest

from scheduler.core import event_time
from scheduler.core.engine import Engine
from scheduler.core.events import Share, Unfollow, in_steps
from scheduler.core.limits import Limits
from scheduler.core.settings import Settings
from scheduler.formats.state import version3
from scheduler.formats.state.checkpoints import ShardCheckpoint
from tests.core.test_properties import pieces
from tests.core.worlds import (
    flat,
    graph_of,
    night_world,
    plain_run,
    random_world,
    seeds_of,
    shifting_world,
    stopping_world,
)


def stored(state):
    return version3.decode(version3.encode(ShardCheckpoint(state, {}, [], 0)), 3).state


@pytest.mark.parametrize("restarts", [0, 0.2])
@pytest.mark.parametrize("policy", ["delayed", "equidistant", "leveled"])
@pytest.mark.parametrize("make", [random_world, shifting_world, night_world, stopping_world])
def test_deliveries_are_the_same_however_long_fan_outs_are_deferred(make, policy, restarts):
    waited = 0
    for seed in seeds_of(policy, 4):
        world, rng = (
            make(seed, policy=policy).with_limits(fan_out_slice=1, claims_per_slice=2),
            random.Random(seed),
        )
        options = {"low_latency": True, "incremental": True, "outcomes": True}
        engine, log, deliveries = world.engine(**options), [], []
        for piece in pieces(world.events, rng):
            deliveries += flat(event_time.feed(engine, piece))
            deliveries += flat(islice(engine.drain_fan_outs(), rng.choice([0, 0, 1, 3])))
            waited += engine.deferred > 0
            log.append(stored(engine.state.checkpoint(begin_snapshot=not log)))
            if engine.deferred and rng.random() < restarts:
                engine = world.engine(**options)
                deliveries += engine.state.restore(log)
        deliveries += flat([*engine.drain_fan_outs(), *event_time.run(engine, [])])
        assert Counter(deliveries) == Counter(plain_run(make, seed, policy, "hazard")), seed
    assert waited > 10


def test_one_who_waits_is_prebunked_before_they_unfollow_or_share_and_the_others_wait_on():
    graph = graph_of(nx.DiGraph((fan, "star") for fan in "abcd"))
    engine = Engine(graph, Settings(policy="delayed", limits=Limits(fan_out_slice=1)), low_latency=True)

    def told(*events):
        return [(d.user, d.time, d.followee) for event in events for d in engine.apply(*in_steps([event]))]

    assert told(Share("star", "x", 1)) == []
    assert told(Unfollow("c", "star", 2), Share("b", "x", 3)) == [("c", 1, "star"), ("b", 1, "star")]
    assert [delivery.user for delivery in flat(engine.drain_fan_outs())] == ["a", "d"]
    assert engine.deferred == 0
