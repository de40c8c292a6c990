"""A user's choice and a retraction outlast snapshots, changed files and options, and other events."""

from collections import Counter
from dataclasses import replace

import networkx as nx
import pytest

from scheduler.core import event_time
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import (
    ALL_CLAIMS,
    Content,
    Erase,
    Follow,
    Guard,
    Pause,
    Prebunk,
    Profile,
    Resume,
    Retract,
    Share,
    Unfollow,
    Unguard,
)
from scheduler.core.ledger.claims import Claims
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR
from scheduler.formats.state import version3
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.time_zones import with_local_time
from tests.core.worlds import START, TICK, World, chain, flat

#: Ben follows Ana.
WORLD = World(chain("ana", "ben"), None, [], Settings(policy="delayed"))
SHARE = Share("ana", "x", START + TICK)


def recipients(engine, *events):
    return [delivery.user for delivery in flat(event_time.run(engine, events))]


def restarted(engine, world):
    """An engine for `world`, restored from a snapshot of this one."""
    engine.state.release_users()
    snapshot, restored = engine.state.checkpoint(begin_snapshot=True), world.engine()
    assert snapshot.complete
    assert not restored.state.restore([snapshot])
    return restored


@pytest.mark.parametrize(("choice", "expected"), [(Guard, ["ben"]), (Unguard, [])])
def test_a_choice_made_during_a_trial_holds_when_the_holdout_ends(choice, expected):
    engine = WORLD.with_settings(holdout=0.999).engine()
    assert recipients(engine, choice("ben", START)) == []
    assert recipients(restarted(engine, WORLD), SHARE) == expected


def test_an_opt_out_by_an_id_that_no_file_has_holds_when_the_files_list_it():
    engine = replace(WORLD, follows=chain("ana", "cy"), guarded=["cy"]).engine()
    recipients(engine, Unguard("ben", START), *(Share(f"stranger {n}", "y", START) for n in range(200)))
    assert recipients(restarted(engine, replace(WORLD, guarded=["ben"])), SHARE) == []


@pytest.mark.parametrize(
    ("changed", "expected"),
    [(WORLD, ["ben"]), (replace(WORLD, guarded=["ana"]), []), (WORLD.with_settings(holdout=0.999), [])],
    ids=["unchanged", "fewer users", "a holdout"],
)
def test_an_owed_delivery_is_written_only_if_its_user_is_still_guarded(changed, expected):
    engine = WORLD.engine()
    owed = Deliveries.join(list(event_time.run(engine, [SHARE])))
    engine = restarted(engine, changed)
    assert [delivery.user for delivery in engine.recheck(owed, SHARE.time)] == expected
    # Whoever missed the prebunk is owed it once they are guarded again.
    assert len(WORLD.engine().state.restore([engine.state.checkpoint(begin_snapshot=True)])) == 1 - len(
        expected
    )


@pytest.mark.parametrize("flood", [Retract, lambda claim, time: Prebunk(claim, Content("Title"), time)])
def test_a_retraction_outlasts_any_number_of_later_events(flood):
    world = WORLD.with_settings(max_claims=4).with_limits(contents_kept=4)
    engine = world.engine()
    recipients(engine, Retract("x", START), *(flood(f"claim {n}", START + n) for n in range(1, 50)))
    engine = restarted(engine, world)
    assert recipients(engine, SHARE) == []
    assert recipients(engine, replace(SHARE, claim="y")) == ["ben"]


@pytest.mark.parametrize("opt_out", [Unguard, Erase])
@pytest.mark.parametrize(
    ("date", "expected"), [(START - 1, []), (START, ["ben"])], ids=["before", "same time"]
)
def test_a_guard_dated_before_an_opt_out_is_ignored_also_after_a_restart(opt_out, date, expected):
    engine = WORLD.engine()
    recipients(engine, opt_out("ben", START), Unguard("ben", START - DAY))
    engine = restarted(engine, WORLD)
    assert recipients(engine, Guard("ben", date), Follow("ben", "ana", START), SHARE) == expected
    assert len(engine.take_ignored()) == 1 - len(expected)


def test_an_unguard_applies_whatever_its_date():
    assert recipients(WORLD.engine(), Guard("ben", START), Unguard("ben", START - DAY), SHARE) == []


def test_a_profile_guards_nobody_and_its_zone_is_kept_for_when_they_are():
    world = replace(WORLD, guarded=[], settings=with_local_time(WORLD.settings, "01:00-07:00", "UTC"))
    engine, noon = world.engine(), START // DAY * DAY + DAY + 12 * HOUR
    assert recipients(engine, Profile("ben", START, "Pacific/Kiritimati"), replace(SHARE, time=noon)) == []
    [delivery] = flat(event_time.run(restarted(engine, world), [Guard("ben", noon)]))
    assert not delivery.interrupt


def test_an_unfollow_outlasts_a_snapshot_under_a_file_without_the_edge():
    engine, other = WORLD.engine(), replace(WORLD, follows=chain("cy", "di"))
    recipients(engine, Unfollow("ben", "ana", START))
    engine = restarted(engine, other)
    recipients(engine, *(Share(f"stranger {n}", "y", START) for n in range(200)))
    assert recipients(restarted(restarted(engine, other), WORLD), SHARE) == []


def test_contents_are_limited_in_bytes_and_an_active_claims_is_dropped_last():
    engine = WORLD.with_limits(content_bytes=10_000).engine()
    contents = (Prebunk(claim, Content(text="é" * 500), SHARE.time) for claim in ["x", *map(str, range(100))])
    recipients(engine, SHARE, *contents)
    assert 8 <= len(engine.view.contents) <= 10
    assert {"x", "99"} <= engine.view.contents.keys()


#: Ben follows Ana, and Cy follows Ben.
CHAIN = replace(WORLD, follows=chain("ana", "ben", "cy"))
BENS_DAY = [Guard("ben", START, "Europe/Berlin", "de"), Follow("ben", "di", START), Share("ana", "x", START)]


def stored_bytes(states):
    return b"".join(version3.encode(ShardCheckpoint(state, {}, [], 0)) for state in states)


def test_an_erased_user_is_in_no_later_checkpoint_whatever_names_them():
    engine = CHAIN.engine(incremental=True)
    recipients(engine, *BENS_DAY, Share("ben", "y", START), Unfollow("cy", "ben", START), Erase("ben", START))
    log = [engine.state.checkpoint()]
    later = [
        *BENS_DAY[1:],
        Follow("cy", "ben", START),
        Share("ben", "z", START),
        Profile("ben", START, "UTC"),
    ]
    assert (
        recipients(engine, *later, Unguard("ben", START), Erase("ben", START), Guard("ben", START - 1)) == []
    )
    assert engine.totals.erased == 4
    log.append(engine.state.checkpoint())
    restored = CHAIN.engine()
    assert not restored.state.restore(log)
    assert b"ben" in stored_bytes(log[:1])
    assert b"ben" not in stored_bytes([log[1], *engine.state.snapshot(), *restored.state.snapshot()])


def test_after_an_erasure_no_delivery_says_what_the_user_shared_though_the_files_list_them():
    engine = CHAIN.engine()
    recipients(engine, Share("ben", "x", START), Erase("ben", START))
    engine = restarted(engine, CHAIN)
    assert (
        recipients(engine, Follow("ana", "ben", START), Share("ben", "y", START), Share("ana", "z", START))
        == []
    )


def test_a_guard_starts_an_erased_user_afresh_with_no_follows_even_after_a_restart():
    engine = CHAIN.engine()
    assert recipients(engine, *BENS_DAY, Erase("ben", START), Guard("ben", START)) == ["ben"]
    engine = restarted(engine, CHAIN)
    assert recipients(engine, Share("ben", "y", START)) == []
    assert recipients(engine, Follow("ben", "ana", START)) == ["ben"]


def test_an_owed_delivery_no_longer_names_a_followee_who_has_been_erased():
    engine = WORLD.engine()
    owed = Deliveries.join(list(event_time.run(engine, [SHARE])))
    recipients(engine, Erase("ana", SHARE.time))
    assert [(d.user, d.followee) for d in engine.recheck(owed, SHARE.time)] == [("ben", None)]


def test_omit_followee_changes_nothing_else():
    [named], [unnamed] = (
        flat(event_time.run(WORLD.with_settings(omit_followee=omit).engine(), [SHARE]))
        for omit in (False, True)
    )
    assert (named.followee, named._replace(followee=None)) == ("ana", unnamed)


def test_an_owed_delivery_that_has_gone_stale_is_silent_and_gives_back_the_daily_cap():
    engine = WORLD.with_settings(stale_after=TICK, daily_cap=1).engine()
    owed = Deliveries.join(list(event_time.run(engine, [SHARE])))
    assert [d.interrupt for d in engine.recheck(owed, SHARE.time + TICK)] == [True]
    assert [d.interrupt for d in engine.recheck(owed, SHARE.time + TICK + 1)] == [False]
    assert [d.interrupt for d in flat(event_time.run(engine, [Share("ana", "y", START + 3 * TICK)]))] == [
        True
    ]


def test_an_owed_delivery_of_a_claim_that_expired_is_held_by_a_pause_and_sent_at_the_resume():
    engine, later = WORLD.with_settings(claim_ttl=TICK).engine(), START + 9 * TICK
    [sent] = owed = Deliveries.join(list(event_time.run(engine, [SHARE])))
    recipients(engine, Pause("x", later))
    assert not engine.recheck(owed, later)
    [resent] = flat(event_time.run(restarted(engine, WORLD), [Resume("x", later)]))
    assert (resent.id, resent.time, resent.interrupt) == (sent.id, later, False)


def test_going_from_a_twentieth_of_the_users_to_nearly_all_interrupts_nobody_for_an_old_exposure():
    fans = [f"fan {number}" for number in range(300)]
    follows = nx.DiGraph((fan, star) for fan in fans for star in ("a", "z"))
    world = World(follows, None, [], Settings(stale_after=6 * HOUR, holdout=0.95, daily_cap=1))
    month = [Share("z", f"day {day}", START + day * DAY) for day in range(29)]
    engine, now = world.engine(), START + 29 * DAY
    before = len(recipients(engine, *month, Share("a", "day 0", now), Share("a", "fresh", now)))
    burst = list(world.with_settings(holdout=0.05).engine().state.restore(engine.state.snapshot()))
    assert len(burst) > 10 * before > 0
    assert {d.claim for d in burst if d.interrupt} == {"fresh"} - {d.claim for d in burst if not d.interrupt}
    assert any(d.interrupt for d in burst)


@pytest.mark.parametrize("policy", ["delayed", "early"])
def test_a_wider_audience_does_not_prebunk_those_who_have_shared_the_claim(policy):
    world = CHAIN.with_settings(policy=policy)
    engine = replace(world, guarded=[]).engine()
    recipients(engine, SHARE, replace(SHARE, user="ben"))
    assert [delivery.user for delivery in world.engine().state.restore(engine.state.snapshot())] == ["cy"]


def test_a_restore_after_downtime_judges_staleness_at_the_present():
    world = WORLD.with_settings(stale_after=HOUR, daily_cap=1)
    engine, restored, later = replace(world, guarded=[]).engine(), world.engine(), SHARE.time + 2 * HOUR
    recipients(engine, SHARE)
    [old] = restored.state.restore(engine.state.snapshot(), present=lambda: later)
    [fresh] = flat(event_time.run(restored, [Share("ana", "y", later)]))
    assert (old.interrupt, fresh.interrupt) == (False, True)


@pytest.mark.parametrize("policy", ["equidistant", "leveled"])
def test_a_resume_spreads_out_the_scheduled_prebunks_that_fell_due_in_the_pause(policy):
    follows = nx.DiGraph((f"fan {number}", "friend", {"p": 0.3}) for number in range(300))
    follows.add_edge("friend", "source", p=0.05)
    world, end = World(follows, None, [], Settings(policy)), START + 200 * TICK
    shares = [Share("source", f"claim {number}", START + 10 * number * TICK) for number in range(20)]

    def busiest_ten_minutes(*events):
        sent = flat(event_time.run(world.engine(), [*events, Share("nobody", "last", end + DAY)]))
        return max(Counter(d.time // (10 * TICK) for d in sent if d.interrupt).values())

    usual = busiest_ten_minutes(*shares)
    assert 0 < busiest_ten_minutes(Pause(ALL_CLAIMS, START), *shares, Resume(ALL_CLAIMS, end)) <= 1.25 * usual


def test_a_pause_of_an_unknown_claim_outlasts_the_ttl_the_claim_limit_and_a_restart():
    world, later = WORLD.with_settings(claim_ttl=TICK, max_claims=1), START + 9 * TICK
    engine = world.engine()
    recipients(engine, Pause("x", START), *(Pause(f"other {n}", later) for n in range(20)))
    engine = restarted(engine, world)
    assert recipients(engine, replace(SHARE, time=later)) == []
    assert recipients(engine, Resume("x", later + 9 * TICK)) == ["ben"]


def test_a_resume_applies_in_its_turn_whatever_its_date():
    assert recipients(WORLD.engine(), Pause("x", START), SHARE, Resume("x", START - DAY)) == ["ben"]


def test_a_resume_of_one_claim_walks_no_other_and_lets_it_expire(monkeypatch):
    engine, later = WORLD.with_settings(claim_ttl=5 * TICK).engine(), START + 9 * TICK
    recipients(engine, SHARE, Pause("x", SHARE.time), Pause("unknown", SHARE.time), Share("ana", "y", later))
    assert engine.view.active_claims == 2
    with monkeypatch.context() as patch:
        patch.setattr(Claims, "__iter__", lambda _: pytest.fail("every claim was walked"))
        recipients(engine, Resume("unknown", later), Resume("x", later))
    recipients(engine, Share("ana", "z", later + 9 * TICK))
    assert engine.view.known_claims() == ["z"]
