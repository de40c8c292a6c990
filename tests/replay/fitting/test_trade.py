"""Risks worked out without the engine, and the terms that are tuned on them."""

import math
from dataclasses import replace

import numpy as np
import pytest

from replay.fitting import fit
from replay.fitting.trade import Trade
from replay.fitting.tuning import Past
from replay.recording import Recording
from replay.scoring import Truth, score
from replay.scoring.history import History
from replay.sources.parts import Part, part_of
from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.events import Activity, Share, recorded_order
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.planning.policies.base import Choice, Policy
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, MINUTE
from tests.replay.fitting.test_threshold import LEVELED, MODEL, stream  # noqa: F401
from tests.replay.streams import recording


def trade_of(recorded, **options):
    return Trade.of(Truth(recorded, LEVELED), recorded.graph.follower_counts(), MINUTE, **options)


@pytest.fixture(scope="module")
def truth(stream):  # noqa: F811
    return Truth(stream, LEVELED)


@pytest.fixture(scope="module")
def trade(stream, truth):  # noqa: F811
    return Trade.of(truth, stream.graph.follower_counts(), MINUTE)


@pytest.mark.parametrize(
    "terms", [{}, {"origin_boost": 8}, {"ageing": 0.3}, {"crowding": 0.3}, {"fatigue": 0.3}], ids=str
)
def test_the_trade_is_the_engines_where_a_policy_always_has_room(stream, truth, trade, terms):  # noqa: F811
    """The two find the same risks in different ways."""
    model = replace(MODEL, dilution=0.3, past_shares=Past.of(truth.history).later, **terms)
    settings = Settings(model=model, min_risk=-math.expm1(-0.1))
    at_once = Policy(
        choose=lambda e, *_: Choice(np.ones(len(e.risk), np.bool_), np.ones(len(e.slots), np.int32))
    )
    deliveries = event_time.run(Engine(stream.graph, settings, policy=at_once), stream.events)
    found, sent = score(truth, settings, deliveries), trade.highest(model) >= 0.1
    assert found.warned > 50
    assert ((sent & trade.exposed).sum(), (sent & ~trade.exposed).sum()) == (found.warned, found.unneeded)


def test_a_part_of_the_pairs_gives_about_the_threshold_of_all(stream, trade):  # noqa: F811
    part = trade_of(stream, max_paths=int(trade.paths.sum()) // 2)
    assert len(part.exposed) < len(trade.exposed) / 2
    assert part.threshold_for(MODEL, 1.5) == pytest.approx(trade.threshold_for(MODEL, 1.5), rel=0.1)


def posters(*, busy_chance, rare_chance):
    """Ten busy users start half the claims, and 400 others the rest. Each has a friend, who has a fan."""
    rng, events, groups = np.random.default_rng(0), [], range(410)
    for claim in range(1200):
        group = int(rng.integers(10) if claim % 2 else rng.integers(10, 410))
        events.append(Share(f"source{group}", str(claim), claim * 30 * MINUTE))
        if rng.random() < (busy_chance if claim % 2 else rare_chance):
            events.append(Share(f"friend{group}", str(claim), (claim * 30 + 1 + rng.geometric(0.3)) * MINUTE))
    fans, friends, sources = ([f"{role}{group}" for group in groups] for role in ("fan", "friend", "source"))
    graph = LoadedGraph.from_columns(texts(fans + friends), texts(friends + sources))
    return Recording(graph, [Activity.of(sorted(events, key=recorded_order))])


def test_fatigue_is_learned_and_foretells_exposures_on_unseen_claims():
    whole = posters(busy_chance=0.05, rare_chance=0.5)
    model = fit(part_of(whole, Part(1, 1, 2)), Settings("delayed")).model
    unseen = trade_of(part_of(whole, Part(2, 2, 2)))
    assert model.fatigue > 0.3
    assert dict(model.past_shares)["source0"] > 15
    assert unseen.log_loss(model) < 0.9 * unseen.log_loss(replace(model, fatigue=0))


def test_no_ids_are_written_where_a_users_past_foretells_nothing():
    model = fit(posters(busy_chance=0.3, rare_chance=0.3), Settings("delayed")).model
    assert (model.fatigue, model.past_shares) == (0, ())


def test_no_claim_counts_towards_its_own_sharers_past_and_only_the_busiest_are_listed():
    events = [
        Share(user, str(n), 0) for user, count in zip("abc", (3, 2, 1), strict=True) for n in range(count)
    ]
    history = History(recording("ba", events), DAY)
    assert Past.of(history) == ((("a", 3), ("b", 2), ("c", 1)), (("a", 2), ("b", 1)))
    assert Past.of(history, max_listed=2) == ((("a", 3), ("b", 2)), (("a", 2),))
