"""The headline figures of docs/results.md, on one seed, so that a change cannot lose them unnoticed."""

from dataclasses import replace

import pytest

from replay.compare import compare
from replay.sources.scenarios import BURST
from scheduler.core.settings import Settings


@pytest.mark.parametrize(("beta", "bound"), [(0.5, 0.52), (0.9, 0.78)])
def test_leveled_has_the_lowest_peak_in_a_burst(beta: float, bound: float) -> None:
    recording, guarded = replace(BURST, guarded=60).simulate(0)
    scores = compare(recording, Settings(horizon=3, beta=beta), guarded).scores
    assert scores["leveled"].peak_load <= bound * scores["delayed"].peak_load
    assert min(scores, key=lambda policy: scores[policy].peak_load) == "leveled"
    assert scores["leveled"].violations.total == 0
