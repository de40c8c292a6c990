"""An operator's queries, against what the engine really delivered."""

from itertools import islice

import pytest

from scheduler.core import event_time
from scheduler.core.events import Erase, Pause, Retract, Share, Unfollow
from scheduler.core.settings import Settings
from scheduler.core.slices import finish
from tests.core.worlds import START, TICK, World, chain


def fed(follows, events, **settings):
    engine = World(follows, None, [], Settings(**settings)).engine()
    return engine, list(event_time.run(engine, events))


def test_a_delivery_that_is_not_written_yet_has_no_recipient():
    engine, batches = fed(chain("a", "b"), [Share("a", "c", START)])
    for unsent, users, state in ((lambda: batches, [], "queued"), (list, ["b"], "sent")):
        assert finish(engine.view.claims.recipients("c", -1, unsent)).users.to_pylist() == users
        assert finish(engine.view.user("b", unsent, 9)).prebunks == [("c", state)]


def test_a_user_has_their_pushes_and_the_follows_that_they_ended():
    events = [*(Share("a", claim, START) for claim in "xyz"), Unfollow("b", "a", START + 1)]
    engine, _ = fed(chain("a", "b"), events, daily_cap=2)
    facts = finish(engine.view.user("b", list, 9))
    assert (facts.pushes_today, len(facts.prebunks), facts.follows, facts.unfollowed) == (2, 3, [], ["a"])
    assert facts.peak_load == pytest.approx(3, abs=0.01)


def test_a_user_who_is_erased_between_two_slices_is_not_shown():
    engine, _ = fed(chain("a", "b"), [Share("a", "c", START), Share("b", "c", START + 1)])
    next(query := engine.view.user("b", list, 9))
    list(event_time.run(engine, [Erase("b", START + 2)]))
    facts = finish(query)
    assert (facts.erased_at, facts.known, facts.shares, facts.prebunks) == (START + 2, False, [], [])


def test_the_table_has_each_claim_once_however_many_slices_it_takes():
    engine, _ = fed(chain("a", "b"), [Share("a", f"c{number}", START) for number in range(750)])
    table = finish(engine.view.claims.table(START))
    assert sorted(table["claim"].to_pylist()) == sorted(f"c{number}" for number in range(750))
    assert set(table["recent_shares"].to_pylist()) == set(table["reach"].to_pylist()) == {1}


@pytest.mark.parametrize("kinds", [(Pause, Retract), (Retract, Pause)])
def test_a_retracted_claim_has_no_pause_and_its_recipients_expire(kinds):
    events = [Share("a", "c", START), *(kind("c", START + 1) for kind in kinds)]
    engine, _ = fed(chain("a", "b"), events)
    assert (engine.view.pauses, finish(engine.view.claims.facts(["c"], START))[0].prebunked) == ({}, 1)
    list(event_time.advance(engine, START + 2 * engine.settings.claim_ttl))
    assert finish(engine.view.claims.facts(["c"], START))[0].prebunked == 0


def test_an_explanation_is_the_same_in_any_slices_and_omits_a_claim_that_expires_between_two():
    shares = [Share("a", f"claim {n}", START + n * TICK) for n in range(6)]
    world = World(chain(*"abc", p=0.001), ["c"], shares, Settings("equidistant", claim_ttl=9 * TICK))
    whole, sliced = world.engine(), world.with_limits(claims_per_slice=2).engine()
    for engine in (whole, sliced):
        list(event_time.run(engine, shares))
    pending = len(whole.view.explain("c").pending)
    assert pending > 4
    assert sliced.view.explain("c") == whole.view.explain("c")

    query = sliced.view.explain_in_slices("c")
    list(islice(query, 3))
    list(event_time.advance(sliced, START + 10 * TICK))
    assert finish(query) == sliced.view.explain("c")
    assert 0 < len(sliced.view.explain("c").pending) < pending
