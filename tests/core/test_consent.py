"""What an event said about a user or a claim outlasts snapshots, changed files and options, and other events."""

import pytest

from scheduler.core import event_time
from scheduler.core.events import Guard, Share, Unguard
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
