"""`effect` on recordings small enough to count, and on simulated trials whose truth is known."""

import numpy as np
import pytest

from replay.effect import Effect, Group, effect
from replay.report.effect import cautions, finding
from scheduler.core.arrays import texts
from scheduler.core.events import Follow, Guard, Retract, Share, Unfollow, Unguard
from scheduler.core.network.holdout import is_held_out
from tests.replay.streams import recording
from tests.replay.trials import TRIALS, coverage, trial

#: At a holdout of one half.
HELD, KEPT = (next(user for user in "abcdefgh" if is_held_out(user, 0.5) == held) for held in (True, False))


def counts(events, follows=f"{HELD}s {KEPT}s", **options):
    """The exposures and shares of the protected user, then of the held-out one."""
    found = effect(recording(follows, events), 0.5, texts([HELD, KEPT]), **options)
    return [(group.exposures.sum(), group.shares.sum()) for group in (found.protected, found.holdout)]


def of(protected, holdout):
    groups = (Group(*np.array(users, np.int64).reshape(-1, 2).T) for users in (protected, holdout))
    return Effect(*groups, 0.5, len(protected) + len(holdout), None, 0, 0.0)


def test_a_claim_exposes_once_and_not_after_the_users_own_share():
    events = [Share("s", "x", 1), Share("t", "x", 2), Share(HELD, "x", 3), Share(HELD, "x", 4)]
    events += [Share(KEPT, "y", 1), Share("s", "y", 2), Share(KEPT, "y", 3)]
    assert counts(events, f"{HELD}s {HELD}t {KEPT}s") == [(1, 0), (2, 1)]


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ([], [], (1, 1)),
        ([Unfollow(HELD, "s", 0)], [], (0, 0)),
        ([Unfollow(HELD, "s", 0)], [Follow(HELD, "s", 2)], (1, 1)),
        ([Unguard(HELD, 0)], [], (0, 0)),
        ([Unguard(HELD, 0)], [Guard(HELD, 2)], (1, 1)),
        ([], [Unguard(HELD, 2)], (1, 1)),
        ([], [Unfollow(HELD, "s", 2)], (1, 1)),
        ([], [Retract("x", 2)], (1, 0)),
        ([Retract("x", 0)], [], (0, 0)),
    ],
)
def test_live_changes_count_for_the_holdout_as_for_anyone(before, after, expected):
    assert counts([*before, Share("s", "x", 1), *after, Share(HELD, "x", 3)])[1] == expected


def test_within_drops_late_shares_and_the_last_exposures_whether_or_not_they_were_shared():
    events = [Share("s", "x", 0), Share(KEPT, "x", 10), Share(HELD, "x", 11)]
    events += [Share("s", "y", 95), Share(HELD, "y", 100)]
    assert counts(events) == [(2, 1), (2, 2)]
    assert counts(events, within=10) == [(1, 1), (1, 0)]


def test_a_recording_that_ends_in_mid_cascade_gets_a_caution():
    events = [Share("s", "x", 0), Share(HELD, "x", 50), Share("s", "y", 60)]
    assert "still to come" in cautions(effect(recording(f"{HELD}s", events), 0.5))[-1]
    assert "still to come" not in cautions(effect(recording(f"{HELD}s", events[:2]), 0.5))[-1]


@pytest.mark.parametrize("truth", [0.6, 1.0])
def test_the_interval_holds_the_truth_in_90_to_99_percent_of_trials(truth):
    held, mean = coverage(TRIALS["uneven users and claims"], truth, range(200))
    assert 0.9 <= held <= 0.99
    assert mean == pytest.approx(truth, rel=0.06)


def test_more_exposures_of_the_same_users_with_the_same_habits_add_no_certainty():
    users = [(4, 0), (4, 1), (4, 3)] * 10
    again = [(100 * exposures, 100 * shares) for exposures, shares in users]
    assert of(again, again).interval == pytest.approx(of(users, users).interval)


@pytest.mark.parametrize(("truth", "words"), [(0.3, "reduced sharing"), (1, "No effect"), (2, "more often")])
def test_the_finding_follows_the_interval(truth, words):
    assert words in finding(effect(trial(0, truth, users=3_000), 0.3))


@pytest.mark.parametrize(
    ("protected", "holdout", "ratio", "has_interval"),
    [
        ([], [], None, False),
        ([(2, 1)] * 50, [], None, False),
        ([(2, 1)] * 50, [(2, 0)] * 50, None, False),
        ([(2, 1)] * 50, [(2, 1)], 1, False),
        ([(1, 1)] * 50, [(1, 1)] * 50, 1, False),
        ([(2, 0)] * 50, [(2, 1)] * 50, 0, True),
        ([(2, 1)] * 50, [(2, 2), (2, 0)] * 4, 1, True),
        ([(2, 1)] * 50, [(1000, 500), *[(2, 2), (2, 0)] * 20], 1, True),
    ],
)
def test_scant_data_are_called_too_few(protected, holdout, ratio, has_interval):
    found = of(protected, holdout)
    assert (found.relative_risk, found.interval is not None, found.too_few) == (ratio, has_interval, True)
    assert "too few" in finding(found)


def test_with_no_protected_share_the_bound_is_the_exact_one_for_two_counts():
    """All of 20 shares fall in the holdout with the chance (1 / (1 + 3 * ratio))^20."""
    low, high = of([(1, 0)] * 300, [(1, 1), *[(1, 0)] * 4] * 20).interval
    assert (low, (1 + 3 * high) ** -20) == (0, pytest.approx(0.025))
