"""What holds for every policy, on random graphs and streams with live changes."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import cycle, pairwise

import networkx as nx
import numpy as np
import pytest

from scheduler.core import event_time
from scheduler.core.deliveries import Reason
from scheduler.core.events import Activity, Share, in_steps
from scheduler.core.planning import planner
from scheduler.core.planning.policies import POLICIES
from scheduler.core.planning.waking_hours import window_at
from scheduler.core.settings import Settings
from tests.core.reference import Reference
from tests.core.worlds import World, flat, night_world, plain_run, random_world, seeds_of, stopping_world

pytestmark = pytest.mark.slow

SEEDS = range(24)
SMALL_SLICES = {
    "claims_per_slice": 2,
    "pairs_per_block": 5,
    "pairs_per_block_and_claim": 0,
    "deliveries_per_tick_slice": 1,
}
every_policy = pytest.mark.parametrize("policy", POLICIES)
every_case = pytest.mark.parametrize(
    ("policy", "estimator", "seeds", "make"),
    [
        *(
            pytest.param(policy, "hazard", seeds_of(policy, 8), random_world, id=policy)
            for policy in POLICIES
        ),
        pytest.param("equidistant", "monte-carlo", SEEDS[1:3], random_world, id="monte-carlo"),
        *(
            pytest.param(policy, "hazard", seeds_of(policy, 3), night_world, id=f"{policy} by night")
            for policy in ("early", "equidistant", "leveled")
        ),
        *(
            pytest.param(policy, "hazard", seeds_of(policy, 6), stopping_world, id=f"{policy} with stops")
            for policy in ("early", "equidistant", "leveled")
        ),
        pytest.param("equidistant", "monte-carlo", SEEDS[:1], stopping_world, id="monte-carlo with stops"),
    ],
)


def brief(deliveries):
    return sorted((d.time, d.user, d.claim, d.reason.label) for d in deliveries)


def pieces(events, rng):
    cuts = sorted(rng.sample(range(len(events)), rng.choice([3, len(events) // 2, len(events)])))
    return [events[start:stop] for start, stop in zip([0, *cuts], [*cuts, len(events)], strict=True)]


class Audit(Reference):
    """Follows the events as `delayed` does, taking the engine's word for what was sent ahead of them."""

    def __init__(self, world):
        self.engine, self.faults = world.engine(), []
        super().__init__(world.with_settings(policy="delayed"))

    def apply(self, event):
        before = len(self.deliveries)
        super().apply(event)
        owed = {(user, claim) for _, user, claim, _ in self.deliveries[before:]}
        for delivery in self.feed(event):
            if (delivery.user, delivery.claim) in owed and delivery.time == event.time:
                owed.remove((delivery.user, delivery.claim))
            else:
                self.accept(delivery)
        self.faults += [("late", *pair) for pair in owed]

    def feed(self, event):
        return flat(event_time.feed(self.engine, [event]))

    def close(self, now):
        super().close(now)
        for delivery in flat(event_time.advance(self.engine, now * self.tick)):
            self.accept(delivery)

    def accept(self, delivery):
        user, claim = delivery.user, delivery.claim
        if user not in self.guarded() or claim not in self.unprebunked(user):
            self.faults.append(("not owed", user, claim))
        elif delivery.reason is Reason.EXPOSED or not self.in_reach(
            user, self.claims[claim], self.settings.horizon
        ):
            self.faults.append(("wrong reason", user, claim))
        else:
            self.claims[claim].prebunked.add(user)


@every_case
def test_no_prebunk_is_late_repeated_or_unowed(policy, estimator, seeds, make):
    for seed in seeds:
        assert Audit(make(seed, policy=policy, estimator=estimator)).faults == [], seed


@pytest.mark.parametrize(("fault", "times"), [("late", 0), ("not owed", 2)])
def test_the_audit_notices_a_lost_or_a_repeated_prebunk(monkeypatch, fault, times):
    honest = flat
    monkeypatch.setitem(globals(), "flat", lambda parts: honest(parts) * times)
    assert {found for found, *_ in Audit(random_world(0, policy="delayed")).faults} == {fault}


@pytest.mark.parametrize("policy", ["early", "delayed", "equidistant"])
def test_the_engine_agrees_with_the_reference(policy):
    reasons = Counter()
    for seed in SEEDS:
        world = random_world(seed, policy=policy)
        deliveries = brief(world.deliveries())
        assert deliveries == sorted(Reference(world).deliveries), seed
        reasons.update(reason for *_, reason in deliveries)
    assert reasons[{"early": "early", "delayed": "exposed", "equidistant": "scheduled"}[policy]] > 500


@pytest.mark.parametrize("policy", ["delayed", "equidistant"])
def test_the_engine_agrees_with_the_reference_on_erasures_pauses_and_stale_exposures(policy):
    silent = 0
    for seed in (seed for seed in SEEDS if seed % 3 != 2):
        world = stopping_world(seed, policy=policy)
        deliveries, reference = world.deliveries(), Reference(world)
        assert brief(deliveries) == sorted(reference.deliveries), seed
        assert brief(d for d in deliveries if not d.interrupt) == sorted(reference.silent), seed
        silent += len(reference.silent)
    assert silent > 100


@every_case
def test_any_batching_gives_the_same_deliveries_in_the_same_order(policy, estimator, seeds, make):
    for seed in seeds:
        world = make(seed, policy=policy, estimator=estimator)
        batches = [batch for piece in pieces(world.events, random.Random(seed)) for batch in in_steps(piece)]
        assert flat(event_time.run(world.engine(), batches)) == plain_run(make, seed, policy, estimator), seed


@every_case
def test_shards_together_deliver_what_one_engine_does(policy, estimator, seeds, make):
    for seed in seeds:
        world = make(seed, policy=policy, estimator=estimator)
        together = [delivery for shard in range(3) for delivery in world.deliveries(shard=(shard, 3))]
        assert Counter(together) == Counter(plain_run(make, seed, policy, estimator)), seed


@every_case
def test_restarts_change_nothing(policy, estimator, seeds, make):
    for seed in seeds:
        world, rng = make(seed, policy=policy, estimator=estimator), random.Random(seed)
        world = world.with_limits(steps_per_rebuild=3)
        options = {"incremental": True, "shard": (seed % 3, 3) if seed % 4 == 3 else (0, 1)}
        engine, log, deliveries = world.engine(**options), [], []
        for piece in pieces(world.events, rng):
            deliveries += flat(event_time.feed(engine, piece))
            log = (
                [engine.state.checkpoint(begin_snapshot=True)]
                if rng.random() < 0.1
                else [*log, engine.state.checkpoint()]
            )
            if rng.random() < 5 / (5 + len(log)):
                engine = world.engine(**options)
                assert len(engine.state.restore(log)) == 0, seed
        deliveries += flat(event_time.run(engine, []))
        assert Counter(deliveries) == Counter(world.deliveries(**options)), seed


def test_all_policies_are_equal_at_horizon_1():
    for seed in SEEDS:
        first, *others = (random_world(seed, policy=policy, horizon=1).deliveries() for policy in POLICIES)
        assert first
        assert all(other == first for other in others), seed


@pytest.mark.parametrize("max_lps", [1, 1000])
def test_glop_and_the_closed_form_give_the_same_deliveries(max_lps):
    solved = 0
    for seed, world in enumerate([*map(random_world, SEEDS), *map(night_world, SEEDS[:4])]):
        engine = world.with_settings(solver="glop", max_lps=max_lps).engine()
        assert flat(event_time.run(engine, world.events)) == world.deliveries(), seed
        assert engine.totals.lps["glop"] <= max_lps * engine.totals.ticks
        solved += engine.totals.lps["glop"]
    assert solved > 200


@pytest.mark.parametrize("policy", [name for name, policy in POLICIES.items() if policy.choose])
def test_letting_users_rest_changes_nothing(monkeypatch, policy):
    worlds = [random_world(seed, policy=policy) for seed in SEEDS]
    worlds += [world.with_settings(estimator="monte-carlo") for world in worlds[:4]]
    worlds += [night_world(seed, policy=policy) for seed in SEEDS[:9]]
    resting = [world.deliveries() for world in worlds]
    choose = POLICIES[policy].choose

    def restless(*arguments):
        choice = choose(*arguments)
        return choice._replace(sleep=np.ones_like(choice.sleep))

    def always_asked(*arguments):
        window = window_at(*arguments)
        return window._replace(reopens=np.ones_like(window.reopens))

    monkeypatch.setitem(POLICIES, policy, replace(POLICIES[policy], choose=restless))
    monkeypatch.setattr(planner, "window_at", always_asked)
    assert [world.deliveries() for world in worlds] == resting


@every_policy
def test_threads_and_block_size_change_nothing(policy):
    worlds = [random_world(seed, policy=policy) for seed in SEEDS[:10]]
    alone = [world.deliveries() for world in worlds]
    with ThreadPoolExecutor(2) as pool:
        mappers = cycle([pool.map, map])
        assert [
            world.with_limits(**SMALL_SLICES).deliveries(mapper=next(mappers)) for world in worlds
        ] == alone


def test_after_a_restart_in_the_middle_of_a_tick_nobody_is_served_twice_and_the_rest_wait():
    fans = [f"fan {number}" for number in range(20)]
    follows = nx.DiGraph([("friend", "source", {"p": 0.9}), *((fan, "friend", {"p": 0.9}) for fan in fans)])
    world = World(follows, fans, [], Settings("leveled")).with_limits(**SMALL_SLICES)
    engine, tick = world.engine(), world.settings.tick
    engine.apply(Activity.of([Share("source", "x", 1)]))
    first = [delivery.user for delivery in next(filter(None, engine.close_tick(tick)))]
    restarted = world.engine()
    restarted.state.restore(engine.state.snapshot())
    assert (len(first), flat(restarted.close_tick(tick))) == (5, [])
    assert sorted(first + [delivery.user for delivery in flat(restarted.close_tick(2 * tick))]) == sorted(
        fans
    )


def test_a_low_latency_tick_delivers_few_claims_in_each_slice_and_splits_no_user():
    chains = [(f"{role} {n}", f"{ahead} {n}") for n in range(9) for role, ahead in pairwise("cba")]
    follows = nx.DiGraph([(*edge, {"p": 0.9}) for edge in chains])
    shares = [Share(f"a {n}", f"claim {n} {copy}", 1) for n in range(9) for copy in range(2)]
    world = World(follows, [f"c {n}" for n in range(9)], [], Settings("leveled", horizon=2))
    slices = {}
    for low_latency in (False, True):
        engine = world.with_limits(claims_per_slice=3).engine(low_latency=low_latency)
        engine.apply(Activity.of(shares))
        slices[low_latency] = [list(part) for part in engine.close_tick(world.settings.tick) if part]
    [whole] = slices[False]
    assert [delivery for part in slices[True] for delivery in part] == whole
    assert len(whole) >= 9
    assert max(map(len, slices[True])) <= 4
    assert sum(len({delivery.user for delivery in part}) for part in slices[True]) == 9


@every_policy
@pytest.mark.parametrize(("limits", "most_slices"), [({}, 4), (SMALL_SLICES, 12)], ids=["default", "small"])
def test_events_applied_while_a_tick_is_computed_keep_the_guarantee(policy, limits, most_slices):
    rng = random.Random(0)

    class Interleaved(Audit):
        """Applies each event after a few more slices of the tick before it, as the wall clock does."""

        closing = iter(())

        def close(self, now):
            self.finish()
            Reference.close(self, now)
            self.closing = self.engine.close_tick(now * self.tick)
            self.finish(rng.randint(1, most_slices))

        def apply(self, event):
            super().apply(event)
            self.finish(rng.randint(1, most_slices))

        def feed(self, event):
            return self.engine.apply(*in_steps([event]), event.time)

        def finish(self, slices=10**6):
            for _, deliveries in zip(range(slices), self.closing, strict=False):
                for delivery in deliveries:
                    self.accept(delivery)

        def in_reach(self, *_):
            return True  # An unfollow may overtake a tick that had already chosen.

    for seed in SEEDS[::2] if limits else SEEDS[1::2]:
        world = random_world(seed, policy=policy, claim_ttl=10**12).with_limits(**limits)
        assert Interleaved(world).faults == [], seed


@pytest.mark.parametrize(
    ("policy", "estimator", "make", "seeds"),
    [
        *(
            (name, "hazard", make, SEEDS[:count])
            for name, policy in POLICIES.items()
            if policy.choose
            for make, count in ((random_world, 12), (night_world, 6))
        ),
        ("equidistant", "monte-carlo", random_world, [5, 8]),
    ],
)
def test_if_nothing_new_happens_each_claim_goes_when_planned_or_not_at_all(policy, estimator, make, seeds):
    planned_or_not = Counter()
    for seed in seeds:
        world = make(seed, policy=policy, estimator=estimator)
        engine = world.engine()
        flat(event_time.run(engine, in_steps(world.events[: random.Random(seed).randint(5, 30)])))
        explanations = filter(None, map(engine.view.explain, [*world.follows, "new1", "new2", "new3"]))
        plan = {(each.user, row.claim): row.planned for each in explanations for row in each.pending}
        sent = flat(event_time.advance(engine, engine.clock + world.settings.claim_ttl + world.settings.tick))
        assert {(d.user, d.claim): d.time for d in sent} == {k: at for k, at in plan.items() if at}, seed
        planned_or_not.update(map(bool, plan.values()))
    assert min(planned_or_not[True], planned_or_not[False]) > 0
