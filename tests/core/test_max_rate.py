"""`max_rate`, and harm under a daily cap."""

import random
from collections import Counter
from dataclasses import replace

import networkx as nx
import pytest

from scheduler.core import event_time
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.events import Content, Follow, Prebunk, Retract, Share, Unfollow, in_steps
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import MaxRate, Settings
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND
from scheduler.formats.state import version3
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.time_zones import offsets
from tests.core.test_properties import SMALL_SLICES, Audit, pieces
from tests.core.worlds import World, flat, night_world, random_world, seeds_of, shifting_world, stopping_world

START = 20_000 * DAY
HARMS = {"grave": Content(harm=100), "mild": Content(harm=0.5)}
every_policy = pytest.mark.parametrize("policy", POLICIES)


def capped_world(seed, **settings):
    """Any kind of world, in which events give the claims their harms. Every fourth has only a daily cap."""
    rng = random.Random(f"capped {seed}")
    world = (random_world, stopping_world, shifting_world, night_world, random_world)[seed % 5](seed)
    events, zones = [], replace(world.settings.zones, offsets=offsets)
    for event in world.events[:150]:
        if isinstance(event, Share) and rng.random() < 0.15:
            events.append(Prebunk(event.claim, Content(harm=rng.choice([0.5, 2, 30])), event.time))
        events.append(event)
    rate = MaxRate(rng.choice([3, 7, 20]), int(rng.choice([0.4, 3, 25]) * world.settings.tick))
    limits = (
        {"max_rate": rate, "daily_cap": rng.choice([None, 2])} if seed % 4 else {"daily_cap": 1 + seed % 3}
    )
    return replace(world, events=events).with_settings(zones=zones, **limits, **settings)


def stored(saved):
    return version3.decode(version3.encode(ShardCheckpoint(saved, {}, [], 0)), 3).state


def restarted(engine, world, **options):
    new = world.engine(**options)
    new.state.restore(map(stored, engine.state.snapshot()))
    return new


def pushes(deliveries):
    return [delivery for delivery in deliveries if delivery.interrupt]


def star(**audiences):
    """Each sharer has this many followers of their own."""
    follows = nx.DiGraph()
    for sharer, count in audiences.items():
        follows.add_edges_from(((f"{sharer}{number}", sharer) for number in range(count)), p=0.5)
    return follows


def delayed(follows, events=(), rate=MaxRate(100, HOUR), **settings):  # noqa: B008
    return World(follows, None, list(events), Settings("delayed", max_rate=rate, **settings))


@every_policy
def test_no_window_exceeds_the_cap_for_any_number_of_shards(policy):
    full = 0
    for seed in (seed for seed in range(12) if seed % 4):
        world, shards = capped_world(seed, policy=policy), 1 + seed % 3
        rate, used = world.settings.max_rate, Counter()
        for shard in range(shards):
            for part in event_time.run(world.engine(shard=(shard, shards)), world.events):
                assert (part.rows["priority"] > 0).all()
                assert not part.rows["silent"][part.rows["reason"] == Reason.SCHEDULED].any()
                for column in ("decided", "time"):
                    used.update((column, t // rate.window) for t in part.rows[column][~part.rows["silent"]])
        assert max(used.values()) <= rate.pushes, seed
        full += rate.pushes in used.values()
    assert full


@every_policy
def test_the_guarantee_holds(policy):
    for seed in seeds_of(policy, 5):
        assert Audit(capped_world(seed, policy=policy)).faults == [], seed


@every_policy
def test_batching_slices_and_restarts_change_no_delivery_or_priority(policy):
    for seed in seeds_of(policy, 5):
        world, rng = capped_world(seed, policy=policy), random.Random(seed)
        expected = Counter(world.deliveries())
        world = world.with_limits(**SMALL_SLICES)
        engine, log, deliveries = world.engine(incremental=True), [], []
        for piece in pieces(world.events, rng):
            deliveries += flat(event_time.feed(engine, piece))
            log.append(stored(engine.state.checkpoint()))
            if rng.random() < 3 / (3 + len(log)):
                engine = world.engine(incremental=True)
                engine.state.restore(log)
        assert Counter(deliveries + flat(event_time.run(engine, []))) == expected, seed


@every_policy
def test_a_cap_that_is_never_near_only_adds_priorities_and_equal_harms_change_nothing(policy):
    for seed in seeds_of(policy, 3):
        world = night_world(seed, policy=policy)
        plain = world.deliveries()
        assert {delivery.priority for delivery in plain} == {None}
        equal = {f"c{number}": Content(harm=3) for number in range(14)}
        assert world.deliveries(catalogue=equal) == plain, seed
        world = random_world(seed, policy=policy)
        capped = world.with_settings(max_rate=MaxRate(10**6, HOUR)).deliveries()
        assert [delivery._replace(priority=None) for delivery in capped] == world.deliveries(), seed


def test_priority_is_harm_times_followers_and_readiness_to_share_as_they_were_at_the_event():
    events = [
        *(Share("a0", f"old {number}", START) for number in range(3)),
        Follow("x", "a0", START + 1),
        Share("a", "grave", START + 2),
        Follow("y", "a1", START + 3),
        Unfollow("x", "a0", START + 3),
        Share("a1", "later", START + 4),
    ]
    deliveries = delayed(star(a=2), events).deliveries(catalogue=HARMS)
    assert {d.user: d.priority for d in deliveries if d.claim == "grave"} == {"a0": 100 * 2 * 2, "a1": 100}


def test_one_shares_best_connected_followers_get_the_pushes():
    follows = star(a=50, a7=3, a41=9)
    deliveries = delayed(follows, [Share("a", "x", START)], MaxRate(2, HOUR)).deliveries()
    assert (len(deliveries), {d.user for d in pushes(deliveries)}) == (50, {"a7", "a41"})


def test_the_start_of_a_window_is_inside_it():
    events = [Share("a", "x", START - 2), Share("b", "x", START - 1), Share("c", "x", START)]
    deliveries = delayed(star(a=1, b=1, c=1), events, MaxRate(1, HOUR)).deliveries()
    assert [d.user for d in pushes(deliveries)] == ["a0", "c0"]


@pytest.mark.parametrize(("low_latency", "expected"), [(False, 8), (True, 13)])
def test_late_shares_fill_no_ended_window_unless_the_time_of_writing_counts(low_latency, expected):
    world = delayed(star(a=5, b=2, c=6), rate=MaxRate(8, HOUR))
    engine, late = world.engine(low_latency=low_latency), START + 59 * MINUTE
    deliveries = flat(event_time.feed(engine, [Share("a", "x", late)]))
    for hour, sharer in enumerate("bc", 2):
        flat(event_time.advance(engine, START + hour * HOUR - MINUTE))
        deliveries += flat(event_time.feed(engine, [Share(sharer, "x", late)]))
    assert {delivery.time for delivery in deliveries} == {late}
    assert len(pushes(deliveries)) == expected


@pytest.mark.parametrize("earlier_windows", [0, 10])
def test_a_burst_of_trivial_exposures_leaves_room_for_a_grave_claim(earlier_windows):
    follows = star(a=2_000, b=20, **{f"a{number}": number for number in range(30)})
    events = [Share("a", f"trivial {n}", START - n * HOUR + MINUTE) for n in range(earlier_windows, -1, -1)]
    deliveries = delayed(follows, [*events, Share("b", "grave", START + 2 * MINUTE)]).deliveries(
        catalogue=HARMS
    )
    claims = Counter(d.claim for d in pushes(deliveries))
    assert claims["grave"] == 20
    assert claims["trivial 0"] >= 50


@pytest.mark.parametrize("cap", [2, 10])
def test_trivial_exposures_until_the_end_of_a_window_leave_its_last_push(cap):
    events = [Share("a", f"trivial {minute}", START + minute * MINUTE) for minute in range(59)]
    events.append(Share("b", "grave", START + 59 * MINUTE))
    sent = pushes(delayed(star(a=20, b=1), events, MaxRate(cap, HOUR)).deliveries(catalogue=HARMS))
    assert (len(sent), sent[-1].claim) == (cap, "grave")


def test_the_price_follows_the_traffic():
    follows = star(hubs=10, few=10, **{f"hubs{number}": 20 for number in range(10)})
    world = delayed(follows, rate=MaxRate(10, HOUR))
    engine = world.engine()

    def pushed(hour, *sharers):
        shares = [
            Share(s, f"{s} {hour}", START + hour * HOUR + n * 50 * MINUTE) for n, s in enumerate(sharers)
        ]
        return Counter(d.followee for d in pushes(flat(event_time.feed(engine, shares))))

    first, *_, last = (pushed(hour, "few", "hubs") for hour in range(12))
    assert first["few"] > first["hubs"]
    assert last["hubs"] >= 9
    assert engine.rate.price(START + 12 * HOUR) <= 21
    assert [pushed(hour, "few") for hour in range(12, 40)][-1]["few"] >= 7
    assert engine.rate.price(START + 40 * HOUR) <= 1


def test_neither_cap_nor_a_stale_share_uses_up_the_other_cap():
    events = [
        Share("c", "stale", START, posted=START - DAY),
        Share("a", "x", START + 1),  # Pushed.
        Share("b", "x", START + 2),  # Over the rate.
        Share("a", "y", START + HOUR),  # Over the daily cap.
        Share("b", "y", START + HOUR + 1),
    ]
    world = delayed(star(a=1, b=1, c=1), events, MaxRate(1, HOUR), daily_cap=1, stale_after=HOUR)
    assert [(d.user, d.claim) for d in pushes(world.deliveries())] == [("a0", "x"), ("b0", "y")]


def test_a_scheduled_prebunk_that_gets_no_push_stays_pending():
    follows = star(a=1, a0=6)
    fans = [f"a0{number}" for number in range(6)]
    world = World(follows, fans, [], Settings("leveled", max_rate=MaxRate(2, 10 * MINUTE), min_risk=0.1))
    engine = world.engine()
    sent = flat(
        [*event_time.feed(engine, [Share("a", "x", START + 1)]), *event_time.advance(engine, START + HOUR)]
    )
    assert sorted(d.user for d in pushes(sent)) == fans
    assert list(Counter(d.time // (10 * MINUTE) for d in sent).values()) == [2, 2, 2]


def test_deferred_fan_outs_keep_to_the_cap():
    engine = delayed(star(a=500)).with_limits(fan_out_slice=30).engine(low_latency=True)
    first = engine.apply(*in_steps([Share("a", "x", START + 59 * MINUTE)]))
    deliveries = flat([first, *engine.drain_fan_outs()])
    assert (len(first), len(deliveries), len(pushes(deliveries))) == (0, 500, 100)


@pytest.mark.parametrize(
    ("rate", "more"),
    [(MaxRate(100, HOUR), 40), (MaxRate(70, HOUR), 10), (MaxRate(200, 2 * HOUR), 80), (MaxRate(50, HOUR), 0)],
)
def test_a_restart_with_another_rate_counts_what_was_pushed(rate, more):
    late = START + 2 * HOUR - SECOND
    world = delayed(star(a=60, b=60, c=500))
    engine = world.engine()
    assert (
        len(pushes(flat(event_time.feed(engine, [Share("a", "x", late - HOUR), Share("b", "x", late)]))))
        == 120
    )
    engine = restarted(engine, world.with_settings(max_rate=rate))
    assert len(pushes(flat(event_time.feed(engine, [Share("c", "x", late)])))) == more


@pytest.mark.parametrize(("old", "new"), [(1, 3), (3, 1), (2, 3), (4, 2)])
def test_new_shards_have_no_more_left_than_the_old_ones(old, new):
    world, late = delayed(star(a=40, b=500)), START + HOUR - SECOND
    engines = [world.engine(shard=(index, old)) for index in range(old)]
    count = sum(len(pushes(flat(event_time.feed(engine, [Share("a", "x", late)])))) for engine in engines)
    states = [saved for engine in engines for saved in engine.state.snapshot()]
    for index in range(new):
        engine = world.engine(shard=(index, new))
        engine.state.restore(states)
        count += len(pushes(flat(event_time.feed(engine, [Share("b", "x", late)]))))
    assert 70 <= count <= 100


def owed(engine, sharer, time):
    return Deliveries.join(list(event_time.feed(engine, [Share(sharer, "x", time)])))


def test_an_owed_push_that_finds_its_window_full_goes_silent_lowest_priority_first():
    engine = delayed(star(a=10, b=10, b3=1), rate=MaxRate(10, HOUR), daily_cap=1).engine()
    parts = [owed(engine, "a", START - SECOND), owed(engine, "b", START + HOUR - SECOND)]
    written = flat(engine.begin_commit(parts, START + HOUR - 1))
    assert (len(written), len(pushes(written)), engine.rate.refused) == (20, 10, 10)
    assert "b3" in {d.user for d in pushes(written)}
    again = flat(event_time.feed(engine, [Share("b", "y", START + 2 * HOUR - SECOND)]))
    assert {d.user for d in pushes(again)} == {
        d.user for d in written if not d.interrupt and d.followee == "b"
    }


@pytest.mark.parametrize(("ended", "more"), [(START - 1, 10), (START, 4), (None, 4)])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_commit_counts_in_every_window_that_it_touches(ended, more, restarts):
    world = delayed(star(a=6, b=10), rate=MaxRate(10, HOUR))
    engine = world.engine()
    engine.begin_commit([owed(engine, "a", START - 3)], START - 2)
    engine = restarted(engine, world) if restarts else engine
    if ended:
        engine.rate.end_commit(ended)
    late = START + HOUR - SECOND
    assert len(pushes(flat(engine.begin_commit([owed(engine, "b", late)], late)))) == more


def heading_for_me(policy, events, cap=1):
    """`me` follows `near` and `other`, and `near` follows `far`."""
    follows = nx.DiGraph()
    follows.add_edges_from([("me", "near"), ("near", "far"), ("me", "other")], p=0.01)
    settings = Settings(policy, daily_cap=cap, min_risk=0.01, model=replace(Settings().model, half_life=1e18))
    return World(follows, ["me"], events, settings)


@pytest.mark.parametrize("policy", ["equidistant", "leveled"])
@pytest.mark.parametrize("cap", [1, 2])
def test_the_days_last_push_is_scheduled_for_the_more_harmful_claim(policy, cap):
    shares = [Share("far", claim, START + 1) for claim in ("a", "b", "c", "grave")]
    world = heading_for_me(policy, [*shares, Share("nobody", "z", START + 23 * HOUR)], cap)
    assert "grave" not in [d.claim for d in world.deliveries()]
    sent = [d.claim for d in pushes(world.deliveries(catalogue=HARMS))]
    assert (len(sent), sent[-1]) == (cap, "grave")


@pytest.mark.parametrize(
    ("between", "after", "pushed"),
    [
        ([], [], []),
        ([], [Share("near", "grave", START + MINUTE + 3)], ["grave"]),
        ([], [Share("me", "grave", START + MINUTE + 3)], []),
        ([Share("me", "grave", START + MINUTE + 1)], [], ["a"]),
        ([Retract("grave", START + MINUTE + 1)], [], ["a"]),
        ([Prebunk("a", Content(harm=100), START + MINUTE + 1)], [], ["a"]),
    ],
)
def test_an_exposure_leaves_the_days_last_push_while_a_more_harmful_claim_is_pending(between, after, pushed):
    events = [Share("far", "grave", START + 1), *between, Share("other", "a", START + MINUTE + 2), *after]
    world = heading_for_me("equidistant", events)
    deliveries = world.deliveries(catalogue=HARMS)
    assert "a" in [d.claim for d in deliveries]
    assert [d.claim for d in pushes(deliveries)] == pushed
    assert [d.claim for d in pushes(world.with_settings(policy="delayed").deliveries(catalogue=HARMS))] == [
        "a"
    ]


def test_the_plan_for_a_user_follows_harm():
    world = heading_for_me("equidistant", [])
    engine = world.engine(catalogue=HARMS)
    flat(event_time.run(engine, [Share("far", claim, START + 1) for claim in ("a", "mild", "grave")]))
    plan = {row.claim: row.planned for row in engine.view.explain("me").pending}
    assert {d.claim: d.time for d in flat(event_time.advance(engine, START + 4 * DAY))} == plan
    assert sorted(plan, key=plan.get) == ["grave", "a", "mild"]
