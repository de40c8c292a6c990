from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from replay.paper.setting import SAMPLED, SETTINGS, Plan
from replay.paper.spread import World, closed_loop, measure
from replay.sources.si import UNREACHED
from scheduler.core.arrays import texts
from scheduler.core.planning.policies import POLICIES

SMALL = replace(SAMPLED, users=120, claims=5, ticks=25, probability=0.03, start_chance=0.3)
WORLD = World.draw(SMALL, seed=3)
GUARDED = texts(map(str, range(20)))


def without(removed):
    """The open loop: shortest paths under the same delays, with each claim's `removed` users taken out."""
    graph, ages = WORLD.graph, np.full(removed.shape, UNREACHED)
    for claim, origin in enumerate(WORLD.origins.tolist()):
        flows = nx.DiGraph()
        flows.add_node(origin)
        edges = zip(graph.followees().tolist(), graph.followers.tolist(), WORLD.delays[claim], strict=True)
        flows.add_weighted_edges_from(edge for edge in edges if not removed[claim, edge[1]])
        for user, age in nx.single_source_dijkstra_path_length(flows, origin, SMALL.ticks).items():
            ages[claim, user] = age
    return ages


@pytest.mark.parametrize("efficacy", [0, 0.5, 1])
@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_stops_exactly_the_guarded_users_on_whom_a_prebunk_works(policy, efficacy):
    """A share comes after an exposure, so the guarantee makes the closed loop equal to the open one."""
    guarded = np.isin(np.arange(SMALL.users), WORLD.graph.names.find(GUARDED))
    ages = closed_loop(WORLD, replace(SETTINGS, policy=policy), GUARDED, efficacy, SMALL.ticks)
    assert np.array_equal(ages, without(guarded & (WORLD.stubbornness < efficacy)))


def test_more_guarding_and_more_efficacy_mean_less_spread():
    plan = Plan(seed=3, fractions=(0, 0.05, 0.3), efficacies=(0.5, 1))
    results = list(measure(SMALL, plan))
    final = np.reshape([result.misinformed[:, -1].mean() for result in results], (2, 3))
    assert np.all(results[0].misinformed[:, 0] == 1 / SMALL.users)
    assert np.all(np.diff(final, axis=1) < 0)
    assert final[0, 0] == final[1, 0]
    assert np.all(final[1, 1:] < final[0, 1:])
