"""A user's choice and a retraction outlast snapshots, changed files and options, and other events."""

from dataclasses import replace

import pytest

from scheduler.core import event_time
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Content, Guard, Prebunk, Retract, Share, Unguard
from scheduler.core.settings import Settings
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
