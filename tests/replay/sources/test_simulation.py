import math
from dataclasses import replace
from datetime import UTC, datetime

import networkx as nx
import numpy as np
import pytest

from replay.sources import chung_lu
from replay.sources.scenarios import BURST, PLATFORM, STEADY
from replay.sources.si import UNREACHED, Simulator
from scheduler.core.events import recorded_order, unbatched
from scheduler.core.units import MINUTE, SECOND
from tests.replay.streams import recording


def simulator_on(graph, probability, half_life=math.inf):
    chances = np.full(graph.edge_count, probability, np.float32)
    return Simulator(replace(graph, probability=chances), half_life)


def adjacency(graph):
    """Indexed by the ids, which are numbers, as [follower, followee]."""
    ids = np.array(graph.ids.to_pylist(), int)
    matrix = np.zeros((len(ids), len(ids)))
    matrix[ids[graph.followers], ids[graph.followees()]] = graph.probability
    return matrix


def chances(weights):
    return np.minimum(np.outer(weights, weights) / weights.sum(), 1) * (1 - np.eye(len(weights)))


def test_each_pair_is_linked_as_often_as_its_weights_say():
    weights, rng, runs = chung_lu.power_law(12, 9, 2.5), np.random.default_rng(0), 1500
    seen = sum(adjacency(chung_lu.sampled(weights, 1, rng)) for _ in range(runs)) / runs
    expected = chances(weights)
    assert (seen == seen.T).all()
    assert (abs(seen - expected) <= 4 * np.sqrt(expected * (1 - expected) / runs)).all()


def test_the_printed_graph_keeps_likely_pairs_and_has_a_diameter_of_two():
    weights = chung_lu.power_law(200, 2, 2.5)
    matrix, expected = adjacency(chung_lu.as_printed(weights)), chances(weights)
    assert matrix == pytest.approx(expected * (expected >= 5e-4))
    assert nx.diameter(nx.from_numpy_array(matrix)) == 2


@pytest.mark.parametrize("half_life", [math.inf, 2])
def test_cascades_match_tossing_a_coin_for_each_edge_and_tick(half_life):
    graph = recording("ba ca db dc ed be", []).graph
    rng, runs, ticks = np.random.default_rng(1), 4000, 6
    tossed = np.full((runs, graph.user_count), UNREACHED)
    tossed[:, 0] = 0
    for now in range(1, ticks + 1):
        for follower, followee in zip(graph.followers, graph.followees(), strict=True):
            age = np.maximum(now - 1 - tossed[:, followee], 0)
            crossed = (tossed[:, followee] < now) & (rng.random(runs) > 0.7 ** (0.5 ** (age / half_life)))
            tossed[crossed & (tossed[:, follower] > now), follower] = now
    simulator = simulator_on(graph, 0.3, half_life)
    ours = np.array([simulator.cascade(0, ticks, rng) for _ in range(runs)])
    for now in range(ticks + 1):
        assert (ours <= now).mean(axis=0) == pytest.approx((tossed <= now).mean(axis=0), abs=0.04)


def test_a_certain_claim_crosses_one_edge_a_tick():
    simulator = simulator_on(recording("ba cb dc", []).graph, 1.0)
    rng = np.random.default_rng(0)
    assert simulator.cascade(0, 9, rng).tolist() == [0, 1, 2, 3]


def test_claims_start_with_the_users_who_originate():
    scenario = replace(STEADY, users=50, probability=0, rate=1.0, ticks=20, origination=(0, 2, 0))
    source = scenario.simulate(0).recording
    second_best = source.graph.names[int(np.argsort(-source.graph.follower_counts(), kind="stable")[1])]
    starts = scenario.starts(np.random.default_rng(0).spawn(3)[1])
    epoch = int(datetime(2020, 1, 1, tzinfo=UTC).timestamp()) * SECOND
    assert starts.min() <= 20 < starts.max()
    assert [(share.user, share.time) for share in source.shares()] == [
        (second_best, epoch + start * MINUTE) for start in starts[starts <= 20]
    ]


@pytest.mark.parametrize("scenario", [BURST, STEADY], ids=lambda scenario: scenario.name)
def test_the_si_scenarios_have_their_stated_shape(scenario):
    source, guarded = scenario.simulate(0)
    events = list(unbatched(source.events))
    assert (source.graph.user_count, len(guarded)) == (2000, 200)
    assert source.graph.edge_count / 2000 == pytest.approx(10, rel=0.05)
    assert 35 <= len({event.claim for event in events}) <= 50
    assert events[-1].time - events[0].time < 100 * MINUTE
    assert events == sorted(events, key=recorded_order)


def test_a_seed_decides_everything():
    runs = [replace(BURST, users=200).simulate(seed) for seed in (1, 1, 2)]
    first, again, other = ((list(unbatched(source.events)), guarded) for source, guarded in runs)
    assert first == again != other


def test_platform_scales_with_its_users():
    source, guarded = replace(PLATFORM, users=5000).simulate(0)
    assert (source.graph.edge_count, source.event_count, len(guarded)) == (50_000, 5000, 500)
