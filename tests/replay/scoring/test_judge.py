import pytest

from replay.scoring import Truth, Violations, score
from scheduler.core.arrays import texts
from scheduler.core.deliveries import Reason
from scheduler.core.events import Retract, Share, Unguard
from scheduler.core.settings import Settings
from tests.replay.streams import deliveries, recording

EXPOSED, EARLY, SCHEDULED = Reason
SETTINGS = Settings(tick=10, claim_ttl=100, beta=0.5)
#: a follows b follows c. Only a is guarded, and is exposed at 30.
CHAIN = [Share("c", "x", 0), Share("b", "x", 30)]
IN_TIME = ("a", "x", 30, EXPOSED)


def judged(events, *made):
    return score(Truth(recording("ab bc", events), SETTINGS, texts("a")), SETTINGS, deliveries(*made))


@pytest.mark.parametrize(
    ("events", "made", "expected"),
    [
        pytest.param(CHAIN, [IN_TIME], {}, id="at the exposure"),
        pytest.param(CHAIN, [("a", "x", 20, SCHEDULED)], {}, id="ahead"),
        pytest.param(CHAIN, [], {"late": 1}, id="never"),
        pytest.param(CHAIN, [("a", "x", 31, EXPOSED)], {"late": 1}, id="a microsecond late"),
        pytest.param(CHAIN, [("a", "x", 30, SCHEDULED)], {"late": 1}, id="left for the tick"),
        pytest.param(CHAIN, [("a", "x", 0, EARLY), IN_TIME], {"repeated": 1}, id="twice"),
        pytest.param(CHAIN[:1], [("a", "x", 0, EARLY)] * 3, {"repeated": 2}, id="thrice, never exposed"),
        pytest.param(
            [*CHAIN, Share("b", "x", 131)], [IN_TIME, ("a", "x", 131, EXPOSED)], {}, id="again once forgotten"
        ),
        pytest.param([*CHAIN, Share("b", "x", 131)], [IN_TIME], {"late": 1}, id="not again once forgotten"),
        pytest.param([*CHAIN, Share("a", "x", 5)], [IN_TIME], {"after_share": 1}, id="after own share"),
        pytest.param([*CHAIN, Share("a", "x", 30)], [IN_TIME], {"after_share": 1}, id="own share wins a tie"),
        pytest.param(
            [*CHAIN, Share("a", "x", 20)], [("a", "x", 20, SCHEDULED)], {"after_share": 1}, id="at its tick"
        ),
        pytest.param([*CHAIN, Unguard("a", 5)], [IN_TIME], {"stray": 1}, id="after opting out"),
        pytest.param(
            [*CHAIN, Unguard("a", 20)], [("a", "x", 20, SCHEDULED)], {"stray": 1}, id="at the opt-out's tick"
        ),
        pytest.param([*CHAIN, Retract("x", 5)], [IN_TIME], {"stray": 1}, id="retracted"),
        pytest.param(CHAIN[:1], [("a", "x", 100, SCHEDULED)], {"stray": 1}, id="forgotten"),
        pytest.param(CHAIN, [IN_TIME, ("a", "y", 30, EARLY)], {"stray": 1}, id="unknown claim"),
        pytest.param(CHAIN, [IN_TIME, ("b", "x", 0, EXPOSED)], {"stray": 1}, id="not guarded"),
        pytest.param([], [("z", "x", 0, EXPOSED)], {"stray": 1}, id="unknown user, no events"),
    ],
)
def test_violations(events, made, expected):
    assert judged(events, *made).violations == Violations(**expected)


def test_a_repeat_is_caught_across_outputs():
    truth = Truth(recording("ab bc", CHAIN), SETTINGS, texts("a"))
    outputs = deliveries(("a", "x", 0, EARLY)) + deliveries(IN_TIME)
    assert score(truth, SETTINGS, outputs).violations == Violations(repeated=1)
    with pytest.raises(ValueError, match="order of their times"):
        score(truth, SETTINGS, outputs[::-1])


def test_every_measure_on_a_worked_example():
    events = [
        *(Share("c", claim, 0) for claim in "wxyz"),
        Share("b", "w", 25),
        Share("b", "x", 25),
        Share("b", "y", 25),
        Share("a", "x", 40),
        Share("a", "v", 40),
    ]
    made = [("a", "y", 25, EXPOSED), ("a", "w", 10, SCHEDULED), ("a", "x", 20, SCHEDULED)]
    result = judged(events, *made, ("a", "z", 90, SCHEDULED))
    peak = pytest.approx(1 + 0.5**0.5 + 0.5**1.5)
    assert result.summary() == {
        "peak_load": peak,
        "max_peak_load": peak,
        "deliveries": 4,
        "deliveries_by_reason": {"exposed": 1, "early": 0, "scheduled": 3},
        "exposures": 3,
        "exposures_before_review": 0,
        "warned": 1,
        "warned_share": 1 / 3,
        "median_lead_seconds": 15e-6,
        "shares": 2,
        "shares_preceded": 1,
        "unreachable": 1,
        "unneeded": 1,
        "violations": {"late": 0, "repeated": 0, "after_share": 0, "stray": 0},
    }
    assert sorted(result.lead_times) == [0, 5, 15]


def test_the_mean_peak_counts_users_who_got_nothing():
    truth = Truth(recording("ab bc", CHAIN), SETTINGS)
    assert score(truth, SETTINGS, deliveries(IN_TIME)).peak_load == pytest.approx(1 / 3)
