from dataclasses import replace

import pytest

from replay.compare import compare
from replay.sources.scenarios import BURST
from scheduler.core.model import Model
from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from tests.replay.streams import random_stream, recording


@pytest.mark.parametrize("seed", range(48))
def test_no_policy_breaks_the_guarantee_or_beats_the_optimum(seed):
    source, guarded = random_stream(seed, SECOND)
    settings = Settings(
        tick=(3 if seed % 2 else 8) * SECOND,
        claim_ttl=(16, 40, 1000)[seed // 16] * SECOND,
        beta=0.7,
        horizon=1 + seed % 5 % 3,
        min_risk=0,
        model=Model(tick=SECOND, probability=0.05),
    )
    comparison = compare(source, settings, guarded)
    for policy, score in comparison.scores.items():
        assert score.exposures > 0
        assert score.violations.total == 0, (policy, score.violations)
        assert (comparison.optimal_peaks <= score.peaks + 1e-8).all(), policy
    delayed = comparison.scores["delayed"]
    assert (delayed.deliveries, delayed.warned, delayed.unneeded) == (delayed.exposures, 0, 0)
    if settings.horizon == 1:
        assert comparison.optimal_peaks == pytest.approx(delayed.peaks)


def test_on_a_burst_spacing_lies_between_the_optimum_and_waiting():
    source, guarded = replace(BURST, users=300, guarded=50).simulate(0)
    comparison = compare(source, Settings(beta=0.5, horizon=3), guarded)
    peaks = {policy: score.peak_load for policy, score in comparison.scores.items()}
    assert 1 < comparison.optimum < peaks["equidistant"] < peaks["delayed"]


def test_a_recording_without_events_scores_zero():
    comparison = compare(recording("ab", []), Settings())
    assert comparison.optimum == 0
    assert {
        (score.peak_load, score.deliveries, score.median_lead) for score in comparison.scores.values()
    } == {(0, 0, None)}
