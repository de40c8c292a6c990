"""The engine's rules, one small story each."""

import math
from dataclasses import replace

import networkx as nx
import pytest

from scheduler.core import event_time
from scheduler.core.errors import InputError
from scheduler.core.events import Content, Follow, Guard, Prebunk, Retract, Share, Unguard, in_steps
from scheduler.core.model import Model
from scheduler.core.settings import Settings
from scheduler.core.units import DAY
from tests.core.worlds import START, TICK, World, chain, flat

T = START


def world(*events, follows=None, guarded=None, **options):
    options = {"policy": "delayed", "tick": TICK, "model": Model(half_life=20.0 * TICK), **options}
    return World(follows or chain("a", "b", "c"), guarded, list(events), Settings(**options))


def told(deliveries):
    return [(d.user, d.claim, d.time - T, d.reason.label) for d in deliveries]


def fed(engine, *events):
    return flat(event_time.feed(engine, events))


def test_an_exposure_goes_out_at_once_and_names_the_followee():
    [delivery] = fed(world().engine(), Share("a", "x", T + 5))
    assert (delivery.user, delivery.time, delivery.followee, delivery.risk) == ("b", T + 5, "a", None)


def test_a_tick_closes_after_the_events_at_its_instant():
    story = world(Share("a", "x", T), follows=chain("a", "b", "c", p=0.5), policy="equidistant")
    scheduled = story.deliveries()[-1]
    assert told([scheduled]) == [("c", "x", 0, "scheduled")]
    assert (scheduled.risk, scheduled.expected_exposure) == (1.0, T + TICK)
    assert (
        replace(story, events=[*story.events, Share("b", "x", T)]).deliveries()[-1].reason.label == "exposed"
    )


def test_a_claim_is_remembered_for_its_ttl_after_its_last_share():
    shares = [Share("a", "x", T + ticks * TICK + extra) for ticks, extra in [(0, 0), (5, 0), (10, 1)]]
    first, again = world(*shares, claim_ttl=5 * TICK).deliveries()
    assert (first.time, again.time) == (shares[0].time, shares[2].time)
    assert first.id != again.id


def test_a_delivery_has_one_id_under_every_policy():
    story = world(Share("a", "x", T), Share("b", "x", T + TICK))
    assert [d.id for d in story.deliveries()] == [
        d.id for d in story.with_settings(policy="early").deliveries()
    ]


def test_a_late_event_is_applied_and_counted():
    engine = world().engine()
    deliveries = fed(engine, Share("c", "y", T + 9 * TICK), Share("a", "x", T))
    assert (told(deliveries), engine.totals.late, engine.clock) == (
        [("b", "x", 0, "exposed")],
        1,
        T + 9 * TICK,
    )


def test_on_a_callers_clock_an_events_own_time_is_carried_but_moves_nothing():
    engine = world().engine()
    [delivery] = engine.apply(*in_steps([Share("a", "x", T + 9999 * DAY)]), now=T)
    assert (delivery.time, engine.clock, engine.view.explain("b").last_delivery) == (T + 9999 * DAY, T, T)


@pytest.mark.parametrize("half_life", [20.0 * TICK, math.inf])
def test_idle_ticks_are_not_computed(half_life):
    story = world(
        follows=chain("a", "b", "c", p=0.01), policy="equidistant", model=Model(half_life=half_life)
    )
    engine = story.engine()
    fed(engine, Share("a", "x", T), Share("a", "y", T + 3000 * DAY))
    assert engine.totals.ticks <= 6
    assert (engine.view.active_claims, engine.view.pending_pairs) == (1, 0)


def test_monte_carlo_stops_sampling_a_claim_that_has_faded():
    options = {"policy": "equidistant", "estimator": "monte-carlo", "min_risk": 0}
    engine = world(follows=chain("a", "b", "c", p=0.0001), **options).engine()
    fed(engine, Share("a", "x", T), Share("a", "y", T + 29 * DAY))
    assert engine.totals.ticks < 200


def test_missed_ticks_are_not_sent_as_a_burst():
    engine = world(
        follows=chain("a", "b", "c", p=0.001), policy="equidistant", model=Model(half_life=math.inf)
    ).engine()
    engine.apply(*in_steps(Share("a", f"x{n}", T) for n in range(20)), now=T)
    assert told(flat(engine.close_tick(T + 500 * TICK))) == [("c", "x0", 500 * TICK, "scheduled")]


def test_following_a_sharer_is_an_exposure_even_if_both_are_new():
    assert told(world(Share("p", "x", T), Follow("q", "p", T + 7)).deliveries()) == [("q", "x", 7, "exposed")]


def test_an_unguarded_user_gets_nothing_until_guarded_again():
    story = world(
        Unguard("b", T), Share("a", "x", T + 1), Guard("b", T + 2), Unguard("b", T + 3), Guard("b", T + 4)
    )
    assert told(story.deliveries()) == [("b", "x", 2, "exposed")]


def test_a_retracted_claim_stays_so_beyond_the_ttl():
    engine = world(policy="equidistant", follows=chain("a", "b", "c", p=0.5), guarded=["c"]).engine()
    assert fed(engine, Share("a", "x", T + 1), Retract("x", T + 2), Share("b", "x", T + 99 * DAY)) == []
    assert (engine.view.active_claims, engine.totals.retracted) == (0, 1)


def test_a_prebunk_event_overrides_the_catalogue_from_then_on():
    old, new = Content(title="old"), Content(title="new")
    story = world(Share("a", "x", T), Prebunk("x", new, T + 1), Share("b", "x", T + 2))
    assert [delivery.content for delivery in story.deliveries(catalogue={"x": old})] == [old, new]


def test_a_share_beyond_the_limit_on_claims_is_handed_back():
    engine, refused = world(max_claims=1).engine(), Share("a", "y", T)
    assert {d.claim for d in fed(engine, Share("a", "x", T), refused, Share("b", "x", T))} == {"x"}
    assert (engine.take_refused(), engine.take_refused()) == ([refused], [])


def test_a_restart_on_another_graph_sends_what_is_owed_and_repeats_nothing():
    before = world().engine()
    fed(before, Share("a", "x", T), Share("stranger", "y", T + 1))
    follows = nx.compose_all([chain("a", "0"), chain("stranger", "c"), chain("a", "z", "c")])
    without_b = world(follows=follows).engine()
    owed = without_b.state.restore([before.state.checkpoint(begin_snapshot=True)])
    assert told(owed) == [("0", "x", 1, "exposed"), ("z", "x", 1, "exposed"), ("c", "y", 1, "exposed")]
    assert list(world().engine().state.restore([without_b.state.checkpoint(begin_snapshot=True)])) == []


def test_a_lone_claim_goes_out_when_its_deadline_has_passed():
    story = World(chain("cy", "ben", "ana", p=0.01), ["ana"], [], Settings())
    engine = story.engine()
    flat(event_time.run(engine, [Share("cy", "x", T)]))
    [pending] = engine.view.explain("ana").pending
    assert told(flat(event_time.advance(engine, T + 7 * DAY))) == [("ana", "x", 10 * TICK, "scheduled")]
    assert pending.planned == T + 10 * TICK == pending.expected_exposure - TICK


def test_explain_shows_the_claims_that_are_too_unlikely_to_plan():
    follows = nx.compose(chain("a", "b", "c", p=0.02), chain("z", "b", p=0.0001))
    engine = world(follows=follows, guarded=["c"], policy="equidistant", min_risk=0.1).engine()
    flat(event_time.run(engine, in_steps([Share("a", "likely", T), Share("z", "remote", T)])))
    likely, remote = engine.view.explain("c").pending
    [sent] = flat(event_time.advance(engine, T + DAY))
    assert (likely.claim, likely.planned) == ("likely", sent.time)
    assert (remote.claim, remote.planned) == ("remote", None)
    assert [engine.view.explain(user) for user in ("a", "nobody")] == [None, None]


@pytest.mark.parametrize(
    "option", [{"beta": 0}, {"beta": math.nan}, {"horizon": 0}, {"tick": 0}, {"policy": "x"}]
)
def test_a_bad_setting_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        world(**option).engine()


def test_a_claim_that_has_lapsed_leaves_room_for_another_before_any_tick_closes():
    engine = World(chain("a", "b"), None, [], Settings(tick=DAY, claim_ttl=TICK, max_claims=1)).engine()
    start = T // DAY * DAY + 1
    delivered = flat(event_time.run(engine, [Share("a", "old", start), Share("a", "new", start + TICK + 1)]))
    assert ([delivery.claim for delivery in delivered], engine.take_refused()) == (["old", "new"], [])
