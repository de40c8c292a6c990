import pytest

from replay.fitting import Bin
from replay.report.risk import verdict


@pytest.mark.parametrize(
    ("pairs", "observed", "words"),
    [
        (500, 0.52, "1.0 percentage points off the line: the model fits"),
        (500, 0.2, "overstates"),
        (500, 0.9, "understates"),
        (5, 0.9, "fits this recording well"),
    ],
)
def test_a_million_harmless_pairs_do_not_outvote_the_risky_ones(pairs, observed, words):
    assert words in verdict([Bin(0, 0.02, 1_000_000, 0.001, 0.001), Bin(0.4, 0.6, pairs, 0.5, observed)])


def test_a_handful_of_predictions_gets_no_verdict():
    assert "too few" in verdict([Bin(0.4, 0.6, 5, 0.5, 1)])
