from dataclasses import replace

import numpy as np
import pytest

from replay.compare import compare
from replay.effect import effect
from replay.guarding import eligible
from replay.publish import paced
from replay.run import replay
from replay.scoring import Truth, Violations, score
from scheduler.core.arrays import texts
from scheduler.core.deliveries import Reason
from scheduler.core.events import Content, Erase, Follow, Guard, Pause, Prebunk, Resume, Share, Unguard
from scheduler.core.model import Model
from scheduler.core.settings import Settings
from tests.replay.streams import deliveries, eventful_stream, recording

SETTINGS = Settings(tick=10, claim_ttl=100, beta=0.5)
PAUSED = [Pause("x", 10), Share("b", "x", 20)]
RETURNS = [Share("b", "x", 0), Erase("a", 10), Guard("a", 20)]
REVIEW = Prebunk("x", Content(title="No"), 50)


def settings_for(seed):
    model = Model(tick=8, probability=0.3)
    return Settings(tick=8, claim_ttl=(8, 16, 40, 1000, 24)[seed % 5], min_risk=0.05, model=model)


def judged(events, *times):
    """a follows b, who follows c. Only a is guarded, and gets x's prebunk at these times."""
    made = deliveries(*(("a", "x", time, Reason.EXPOSED) for time in times))
    return score(Truth(recording("ab bc", events), SETTINGS, texts("a")), SETTINGS, made)


@pytest.mark.parametrize("seed", range(60))
def test_no_policy_has_a_violation_or_beats_the_optimum(seed):
    source, guarded = eventful_stream(seed)
    comparison = compare(source, settings_for(seed), guarded)
    for policy, result in comparison.scores.items():
        assert result.violations == Violations(), policy
        assert (result.peaks >= comparison.optimal_peaks - 1e-6).all(), policy


@pytest.mark.parametrize("seed", range(0, 60, 3))
def test_each_delivery_that_is_left_out_or_repeated_is_a_violation(seed):
    source, guarded = eventful_stream(seed)
    settings = replace(settings_for(seed), policy="delayed")
    truth, parts = Truth(source, settings, guarded), list(replay(source, settings, guarded))
    erasures = [event.time for event in source.events if isinstance(event, Erase)]
    assert score(truth, settings, []).violations == Violations(late=sum(map(len, parts)))
    for place, part in enumerate(parts):
        if part.rows["time"][0] not in erasures:
            for rows, found in ((part.rows[1:], "late"), (np.append(part.rows, part.rows[:1]), "repeated")):
                doctored = [*parts[:place], replace(part, rows=rows), *parts[place + 1 :]]
                assert score(truth, settings, doctored).violations == Violations(**{found: 1})


@pytest.mark.parametrize(
    ("events", "times", "expected"),
    [
        pytest.param([*PAUSED, Resume("x", 40)], [40], {}, id="at the resume"),
        pytest.param([*PAUSED, Resume("x", 40)], [41], {"late": 1}, id="after the resume"),
        pytest.param([*PAUSED, Resume("x", 40)], [20], {"late": 1, "stray": 1}, id="in the pause"),
        pytest.param([*PAUSED, Resume("", 40)], [], {}, id="a pause that never ends"),
        pytest.param([*PAUSED, Share("a", "x", 30), Resume("x", 40)], [], {}, id="shared meanwhile"),
        pytest.param([*PAUSED, Unguard("a", 30), Resume("x", 40)], [], {}, id="opted out meanwhile"),
        pytest.param([*PAUSED, Erase("b", 30), Resume("x", 40)], [], {"late": 1}, id="the sharer is erased"),
        pytest.param([*PAUSED, Resume("x", 500), Share("b", "x", 600)], [500], {}, id="the TTL is extended"),
        pytest.param([*PAUSED, Resume("x", 500), Share("b", "x", 601)], [500, 601], {}, id="and then ends"),
        pytest.param([Erase("a", 0), Share("b", "x", 5)], [5], {"stray": 1}, id="an erased user"),
        pytest.param([Erase("b", 0), Share("b", "x", 5)], [5], {"stray": 1}, id="an erased user's share"),
        pytest.param([*RETURNS, Share("b", "y", 30)], [0], {}, id="back with no follows"),
        pytest.param([*RETURNS, Follow("a", "b", 15)], [0], {}, id="a follow while erased"),
        pytest.param([*RETURNS, Follow("a", "b", 30)], [0, 30], {}, id="back, and prebunked again"),
        pytest.param([*RETURNS, Follow("a", "b", 30)], [0], {"late": 1}, id="back, and forgotten"),
    ],
)
def test_violations(events, times, expected):
    assert judged(events, *times).violations == Violations(**expected)


def test_an_exposure_in_a_pause_is_not_warned_and_its_prebunk_is_needed():
    result = judged([*PAUSED, Resume("x", 40)], 40)
    assert (result.exposures, result.warned, result.unneeded) == (1, 0, 0)


def test_an_exposure_counts_from_when_the_share_was_posted():
    events = [Share("c", "x", 0), Share("b", "x", 90, posted=25)]
    assert list(judged(events, 10).lead_times) == [15]
    after_the_post = judged(events, 40)
    assert (after_the_post.exposures, after_the_post.warned, after_the_post.violations.total) == (1, 0, 0)


@pytest.mark.parametrize("times", [[50], []])
def test_an_exposure_before_the_review_is_shown_apart(times):
    events = [REVIEW, Share("b", "x", 50, posted=20)]
    result = judged(events, *times)
    assert (result.before_review, result.exposures, result.unneeded, result.violations.total) == (1, 0, 0, 0)
    assert not len(effect(recording("ab", events), 0.0).protected.exposures)


def test_a_share_that_is_reported_late_but_was_posted_after_the_review_is_scored():
    result = judged([REVIEW, Share("b", "x", 70, posted=60)], 70)
    assert (result.before_review, result.exposures) == (0, 1)


def test_publishing_now_keeps_a_share_as_late_as_it_was():
    share, _ = paced([Share("b", "x", 50, posted=20)], now=True, clock=lambda: 1.0)
    assert share == Share("b", "x", 1_000_000, posted=999_970)


def test_an_erased_user_is_not_chosen_to_be_guarded():
    assert eligible(recording("ab bc", [Erase("b", 0), Erase("z", 0)])).tolist() == [0, 2]
