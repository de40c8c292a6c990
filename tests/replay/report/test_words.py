import pytest

from replay.report.words import against, duration, listed, percent
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND


def test_rounding_never_claims_none_or_all():
    assert [percent(share) for share in (0, 0.001, 0.5, 0.999, 1)] == [
        "0%",
        "under 1%",
        "50%",
        "over 99%",
        "100%",
    ]


@pytest.mark.parametrize(
    ("microseconds", "text"),
    [
        (SECOND // 2, "0.5 seconds"),
        (MINUTE, "1 minute"),
        (90 * MINUTE, "90 minutes"),
        (HOUR, "1 hour"),
        (150 * MINUTE, "2.5 hours"),
        (30 * DAY, "30 days"),
        (2_800 * DAY, "7.7 years"),
    ],
)
def test_durations_take_the_unit_that_reads_best(microseconds, text):
    assert duration(microseconds) == text


def test_a_ratio_is_told_in_the_right_direction():
    assert [against(ratio) for ratio in (0.52, 1.001, 1.1, 3.4)] == [
        "48% smaller than",
        "about the same as",
        "10% larger than",
        "3.4 times as large as",
    ]


def test_lists():
    assert [listed(list(letters)) for letters in ("a", "ab", "abc")] == ["a", "a and b", "a, b and c"]
