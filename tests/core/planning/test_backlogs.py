"""A user who is pressed is decided from the front of their backlog, and gets what the whole would give."""

import math
import random
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from scheduler.core.events import Share, recorded_order
from scheduler.core.model import Model
from scheduler.core.planning.paths import table
from scheduler.core.planning.paths.backlogs import Ladder
from scheduler.core.planning.paths.curves import Curves, exposures_for
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from tests.core.worlds import START, TICK, World

HALF_LIVES = [3.0 * TICK, 360.0 * TICK, math.inf]


def crowded_world(seed):
    """Most users have dozens of claims pending, some alike and some far apart, and then nothing happens."""
    rng, follows = random.Random(seed), nx.DiGraph()
    sources, friends, users = ([f"{kind}{n}" for n in range(20)] for kind in ("source", "friend", "user"))
    for friend in friends:
        for source in rng.sample(sources, 8):
            follows.add_edge(friend, source, p=rng.choice([0.02, 10 ** rng.uniform(-3.5, -0.7)]))
    for user in users:
        follows.add_edges_from(((user, one) for one in rng.sample(friends, rng.randint(1, 6))), p=0.1)
    events = [
        Share(rng.choice(sources * 9 + friends), f"c{rng.randrange(120)}", START + rng.randrange(6 * TICK))
        for _ in range(300)
    ]
    settings = Settings(
        min_risk=rng.choice([0.0, 0.01, 0.1]),
        quantile=rng.choice([0.02, 0.1, 0.5]),
        model=Model(tick=TICK, half_life=HALF_LIVES[seed % 3]),
    )
    events.append(Share("nobody", "the end", START + 30 * TICK))
    return World(follows, users, sorted(events, key=recorded_order), settings)


@pytest.fixture
def pressed(monkeypatch):
    """Whether each user who was looked at was."""
    found, raise_floors = [], table.raise_floors

    def noting(*arguments):
        found.extend(answer := raise_floors(*arguments))
        return answer

    monkeypatch.setattr(table, "raise_floors", noting)
    return found


def test_the_deliveries_are_those_of_the_whole_backlogs(monkeypatch, pressed):
    worlds = list(map(crowded_world, range(15)))
    by_fronts = [world.deliveries() for world in worlds]
    assert 1_000 < sum(pressed) < len(pressed) - 100
    monkeypatch.setitem(POLICIES, "equidistant", replace(POLICIES["equidistant"], drains=False))
    assert [world.deliveries() for world in worlds] == by_fronts


@pytest.mark.parametrize("change", [{"solver": "glop"}, {"daily_cap": 50}, {"policy": "leveled"}])
def test_whoever_needs_a_whole_backlog_gets_it(pressed, change):
    assert crowded_world(1).with_settings(**change).deliveries()
    assert not pressed


@pytest.mark.parametrize("half_life", HALF_LIVES)
@pytest.mark.parametrize("quantile", [0.01, 0.1, 0.5])
def test_a_ladder_bounds_the_waits_of_weights_all_over_its_rungs(half_life, quantile):
    curves = Curves.of(Settings(quantile=quantile, model=Model(tick=TICK, half_life=half_life)))
    ladder, weights = Ladder.of(curves, floor := exposures_for(0.01)), np.geomspace(1e-7, 4, 50_000)
    waits, exposures = curves.estimate(weights[None])[1], weights * curves.ever[0]
    for rung, (longest, least) in enumerate(zip(*ladder, strict=True)):
        on_or_above = weights >= 2.0 ** (-rung // 8) * (1 + -rung % 8 / 8)
        assert waits[on_or_above].max() <= longest
        if longest < math.inf:
            assert exposures[on_or_above].min() >= floor
            assert (waits[(floor <= exposures) & (exposures < least)] > longest).all()
