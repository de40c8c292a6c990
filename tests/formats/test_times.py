from datetime import datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scheduler.core.errors import InputError
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND
from scheduler.formats.limits import END_OF_TIME, MAX_DURATION
from scheduler.formats.times import format_duration, format_time, parse_duration, parse_time
from tests.formats.samples import seeded

NOON = 1_769_860_800 * SECOND  # 2026-01-31T12:00:00Z


@pytest.mark.parametrize(
    "spelling",
    [
        *("2026-01-31T12:00:00Z", "2026-01-31t12:00z", "2026-01-31 12:00:00", "2026-01-31 12:00:00+00"),
        *("2026-01-31 12:00:00.000 UTC", "2026-01-31T17:30:00+05:30", "2026-01-31 07:00:00 -0500"),
        *("2026/01/31 12:00", "20260131T120000Z", "20260131120000", "2026-01-31T11:59:60Z"),
        *("Sat Jan 31 12:00:00 +0000 2026", "Sat, 31 Jan 2026 12:00:00 GMT", "31-JAN-26 12.00.00.000000 PM"),
        *("January 31, 2026 at 12:00 pm", "31/01/2026 12:00", "1/31/2026 12:00:00 PM", "31.01.2026 12:00"),
        *(1769860800, 1769860800.0, 1769860800000, 1769860800000000, 1769860800000000000),
        *(" 1769860800 ", "1.7698608e+9", "1,769,860,800", "1769860800,0"),
        datetime(2026, 1, 31, 13, tzinfo=timezone(timedelta(hours=1))),
    ],
)
def test_spellings_of_one_instant(spelling):
    assert parse_time(spelling) == NOON


@pytest.mark.parametrize(
    "value",
    [
        *("", "soon", "2026-02-30T00:00:00Z", "2026-01-31 12:00 EST", "2026-01-31T25:00:00Z", "nan", "0x10"),
        *(True, None, float("nan"), float("inf"), -1, 1e300, "0001-01-01T00:00:00Z", "3000-01-01"),
    ],
)
def test_what_is_no_time_is_refused(value):
    with pytest.raises(InputError, match="time"):
        parse_time(value)


def test_an_ambiguous_date_names_the_flag_that_settles_it():
    with pytest.raises(InputError, match="--date-order"):
        parse_time("01/02/2026")
    assert format_time(parse_time("01/02/2026", "dmy")) == "2026-02-01T00:00:00Z"
    assert format_time(parse_time("01/02/2026", "mdy")) == "2026-01-02T00:00:00Z"


def test_the_last_time_is_in_2999():
    assert format_time(END_OF_TIME - 1) == "2999-12-31T23:59:59.999999Z"


@seeded
@given(st.integers(0, END_OF_TIME - 1), st.integers(0, MAX_DURATION))
def test_times_and_durations_round_trip(time, duration):
    assert parse_time(format_time(time)) == time
    assert parse_duration(format_duration(duration)) == duration


@pytest.mark.parametrize(
    ("text", "duration"),
    [("60s", MINUTE), ("1h 30m", 90 * MINUTE), ("1,5H", 1.5 * HOUR), ("30 days", 30 * DAY), ("5ms", 5000)],
)
def test_durations(text, duration):
    assert parse_duration(text) == duration


@pytest.mark.parametrize("text", ["30", "", "-1s", "1 fortnight", "1h30", "9999999d"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(InputError, match="duration"):
        parse_duration(text)
