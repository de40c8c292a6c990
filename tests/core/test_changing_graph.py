"""A graph that changes all day: the shortcuts that make that cheap change no delivery."""

import random
from collections import Counter
from dataclasses import replace

import networkx as nx
import pytest

from scheduler.core import event_time
from scheduler.core.deliveries import Reason
from scheduler.core.events import Follow, Unfollow
from scheduler.core.planning import pending_pairs
from scheduler.core.settings import Settings
from tests.core.test_properties import Audit, pieces
from tests.core.worlds import (
    SLOW_SNAPSHOTS,
    START,
    TICK,
    World,
    chain,
    flat,
    plain_run,
    shifting_world,
    stopping_world,
)

SEEDS = range(16)
scheduling = pytest.mark.parametrize(
    ("policy", "estimator", "seeds"),
    [
        ("equidistant", "hazard", SEEDS[:8]),
        ("leveled", "hazard", SEEDS[8:]),
        ("leveled", "monte-carlo", SEEDS[:1]),
    ],
    ids=["equidistant", "leveled", "monte-carlo"],
)


@pytest.mark.parametrize("policy", ["early", "equidistant"])
def test_the_guarantee_holds(policy):
    for seed in SEEDS[:4]:
        assert Audit(shifting_world(seed, policy=policy)).faults == [], seed


@scheduling
def test_leaving_unlikely_estimates_outdated_changes_nothing(monkeypatch, policy, estimator, seeds):
    worlds = [shifting_world(seed, policy=policy, estimator=estimator) for seed in seeds]
    lazy = [plain_run(shifting_world, seed, policy, estimator) for seed in seeds]
    assert sum(d.reason is Reason.SCHEDULED for deliveries in lazy for d in deliveries) > 10 * len(seeds)

    changed_by = pending_pairs.PendingPairs.changed_by

    def everything(pending, *arguments):
        yield from changed_by(pending, *arguments)
        yield [(claim, pending_pairs.ANYTHING) for claim in pending.claims if claim]

    monkeypatch.setattr(pending_pairs.PendingPairs, "changed_by", everything)
    assert [world.deliveries() for world in worlds] == lazy


@scheduling
def test_batches_and_shards_change_nothing(policy, estimator, seeds):
    for seed in seeds:
        world, together = shifting_world(seed, policy=policy, estimator=estimator), []
        for shard in range(2):
            engine = world.engine(shard=(shard, 2))
            for piece in pieces(world.events, random.Random(seed)):
                together += flat(event_time.feed(engine, piece))
            together += flat(event_time.run(engine, []))
        assert Counter(together) == Counter(plain_run(shifting_world, seed, policy, estimator)), seed


@pytest.mark.parametrize(
    ("make", "policy", "estimator", "seeds"),
    [
        *((shifting_world, *case) for case in scheduling.args[1]),
        (stopping_world, "equidistant", "hazard", range(24)),
    ],
)
def test_restarts_in_the_middle_of_snapshots_change_nothing(make, policy, estimator, seeds):
    completed = interrupted = 0
    for seed in seeds:
        world, rng = make(seed, policy=policy, estimator=estimator), random.Random(seed)
        world = world.with_limits(**SLOW_SNAPSHOTS, new_ids_before_scan=-1000)
        engine, log, deliveries, began = world.engine(incremental=True), [], [], None
        for start in range(0, len(world.events), 2):
            deliveries += flat(event_time.feed(engine, world.events[start : start + 2]))
            if begins := began is None and (not log or not log[-1].complete or rng.random() < 0.2):
                began = len(log)
            log.append(engine.state.checkpoint(begins))
            engine.state.release_users()
            if began is not None and log[-1].complete:
                log, began, completed = log[began:], None, completed + 1
            if rng.random() < (0.04 if make is shifting_world else 0.1):
                engine, began, interrupted = (
                    world.engine(incremental=True),
                    None,
                    interrupted + (began is not None),
                )
                assert len(engine.state.restore(log)) == 0, seed
        deliveries += flat(event_time.run(engine, []))
        assert Counter(deliveries) == Counter(plain_run(make, seed, policy, estimator)), seed
    assert min(completed, interrupted) > len(seeds)


def test_a_process_that_dies_after_every_checkpoint_still_completes_a_snapshot():
    world = shifting_world(0).with_limits(snapshot_rows=10)
    engine = world.engine()
    flat(event_time.run(engine, world.events))
    log = list(engine.state.snapshot())
    usual = len(log)
    for _ in range(8):
        engine = world.engine(incremental=True)
        engine.state.restore(log)
        log.append(engine.state.checkpoint(begin_snapshot=True))
        if log[-1].complete:
            break
    assert [saved.complete for saved in (log[usual], log[-1])] == [False, True]
    assert len(list(engine.state.snapshot())) == pytest.approx(usual, rel=0.05)


@scheduling
def test_a_graph_given_as_events_delivers_what_the_same_graph_in_a_file_does(policy, estimator, seeds):
    for seed in seeds:
        world = shifting_world(seed, policy=policy, estimator=estimator)
        edges = random.Random(seed).sample(list(world.follows.edges), world.follows.number_of_edges())
        learnt = replace(
            world, follows=nx.DiGraph(), events=[*(Follow(*edge, START) for edge in edges), *world.events]
        )
        assert Counter(learnt.deliveries()) == Counter(plain_run(shifting_world, seed, policy, estimator)), (
            seed
        )


def test_an_explanation_is_that_of_an_engine_that_has_just_made_every_estimate_anew():
    explained = 0
    for seed in SEEDS[:6]:
        world = shifting_world(seed, min_risk=0.6)
        engine, restarted = world.engine(), world.engine()
        flat(event_time.run(engine, world.events))
        restarted.state.restore([engine.state.checkpoint(begin_snapshot=True)])
        for each in (engine, restarted):
            flat(event_time.advance(each, each.clock + TICK))
        for user in world.follows:
            explanation = engine.view.explain(user)
            assert explanation == restarted.view.explain(user), seed
            explained += len(explanation.pending) if explanation else 0
    assert explained > 50


def stored_edges(engine):
    saved = engine.state.checkpoint(begin_snapshot=True)
    ids, (followers, followees, _, present, _) = saved.ids.to_pylist(), saved.edges
    return {
        (ids[one], ids[other], kept) for one, other, kept in zip(followers, followees, present, strict=True)
    }


def test_live_follows_are_stored_and_of_unfollows_only_those_of_an_edge_that_a_file_had():
    world = World(chain("a", "b", "c", p=None), None, [], Settings())
    engine = world.engine()
    changes = [("d", "a"), ("e", "a"), ("b", "a")]
    flat(
        event_time.run(
            engine,
            [
                Unfollow("b", "a", START),
                *(Follow(*edge, START) for edge in changes),
                Unfollow("e", "a", START),
                Unfollow("c", "b", START),
            ],
        )
    )
    assert stored_edges(engine) == (said := {("d", "a", True), ("b", "a", True), ("c", "b", False)})

    for edges in ([("b", "a"), ("d", "a")], [("x", "y")], [("c", "b")]):
        log, engine = list(engine.state.snapshot()), replace(world, follows=nx.DiGraph(edges)).engine()
        engine.state.restore(log)
        assert stored_edges(engine) == said
