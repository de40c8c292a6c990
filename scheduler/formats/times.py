"""Times, durations and rates: from the ways they are spelled to whole microseconds, and back."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal
from numbers import Integral

from scheduler.core.errors import InputError
from scheduler.core.settings import MaxRate
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND
from scheduler.formats.limits import END_OF_TIME, MAX_DURATION, shown
from scheduler.formats.reading import DateOrder

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
#: A Unix time from here on counts milliseconds; from 1,000 times this, microseconds; and so on.
#: As seconds it would be the year 5138, and as milliseconds it is 1973.
FIRST_MILLISECONDS = 10**11

_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d*)?(?:e[+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"\d{1,3}([,.' ])\d{3}(?:\1\d{3})+(?:(?!\1)[.,]\d+)?", re.ASCII)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = (
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"(?: ?(?:z|utc?|gmt))?(?: ?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?(?: utc)?"
_TIME = rf"(?:(?:t|_|,? | at ){_CLOCK})?{_ZONE}"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_EITHER_WAY = re.compile(
    rf"(?P<day>\d\d?)(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<year>\d{{4}}|\d\d){_TIME}", re.ASCII
)
_SPELLINGS = (
    *(
        re.compile(pattern, re.ASCII)
        for pattern in (
            # RFC 3339, and what databases make of it.
            rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}",
            # ISO 8601's basic form.
            r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)t(?P<hour>\d\d)(?P<minute>\d\d)"
            rf"(?:(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?{_ZONE}",
            r"(?P<year>20\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)",
            # Twitter and C's ctime: Thu Jan 01 00:00:00 +0000 2026.
            rf"{_WEEKDAY}{_NAME} {_DAY} {_CLOCK}{_ZONE} (?P<year>\d{{4}})",
            # Mail, HTTP and Oracle: Thu, 01 Jan 2026 00:00:00 GMT.
            rf"{_WEEKDAY}{_DAY}[- ]{_NAME},?[- ](?P<year>\d{{4}}|\d\d){_TIME}",
            rf"{_WEEKDAY}{_NAME} {_DAY},? (?P<year>\d{{4}}){_TIME}",
        )
    ),
    _EITHER_WAY,
)


def parse_time(value: str | float | datetime, date_order: DateOrder | None = None) -> int:
    """Microseconds since the Unix epoch. A time without a zone is UTC."""
    time = None
    if isinstance(value, datetime):
        time = ((value if value.tzinfo else value.replace(tzinfo=UTC)) - EPOCH) // MICROSECOND
    elif isinstance(value, str):
        time = _from_text(_plain(value), date_order) if len(value) <= 100 else None
    elif isinstance(value, float):
        time = _from_number(Decimal(str(value))) if math.isfinite(value) else None
    elif isinstance(value, Integral) and not isinstance(value, bool):
        time = _from_number(Decimal(int(value)))
    if time is None:
        raise InputError(f"{shown(value)} is not a time; write it as 2026-01-31T12:00:00Z or Unix seconds")
    if not 0 <= time < END_OF_TIME:
        raise InputError(f"the time {shown(value)} is outside the years 1970 to 2999")
    return time


def date_order_of(text: str) -> DateOrder | None:
    """The order that a date such as 31/01/2026 proves, if it proves one."""
    match = _EITHER_WAY.fullmatch(_plain(text))
    return _proven_order(match) if match else None


def to_datetime(time: int) -> datetime:
    """In UTC. An estimate later than `END_OF_TIME` is given as that time."""
    return EPOCH + MICROSECOND * min(time, END_OF_TIME)


def format_time(time: int) -> str:
    """RFC 3339 in UTC, with a fraction only if there is one."""
    return f"{to_datetime(time).isoformat()[:-6]}Z"


def _plain(text: str) -> str:
    return " ".join(text.lower().replace("\N{MINUS SIGN}", "-").split())


def _from_number(number: Decimal) -> int:
    scale = Decimal(SECOND)
    for _ in range(3):
        if number * scale >= FIRST_MILLISECONDS * SECOND:
            scale /= 1000
    return int((number * scale).to_integral_value(ROUND_HALF_UP))


def _from_text(text: str, date_order: DateOrder | None) -> int | None:
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    # As milliseconds, 20260131120000 would be in the year 2612.
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"20\d{12}", text):
        return _from_number(Decimal(text.replace(",", ".")))
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            day, month = match["day"], match["month"]
            if spelling is _EITHER_WAY and _month_is_first(match, date_order):
                day, month = month, day
            with suppress(ValueError):
                return _from_parts(match.groupdict(""), int(day), _month_number(month))
    return None


def _proven_order(match: re.Match[str]) -> DateOrder | None:
    if int(match["month"]) > 12:
        return "mdy"
    return "dmy" if int(match["day"]) > 12 or match["mark"] == "." else None


def _month_is_first(match: re.Match[str], date_order: DateOrder | None) -> bool:
    order = date_order or _proven_order(match)
    if order is None and int(match["day"]) != int(match["month"]):
        raise InputError(
            f"{shown(match[0])} could have the day or the month first; "
            "write it as 2026-01-31T12:00:00Z or, for a file, give --date-order dmy or mdy"
        )
    return order == "mdy"


def _month_number(month: str) -> int:
    """0, which no date has, for a name that is not a month's."""
    if month.isdigit():
        return int(month)
    return next((number for number, name in enumerate(_MONTHS, 1) if name.startswith(month)), 0)


def _from_parts(parts: dict[str, str], day: int, month: int) -> int | None:
    year, hour, minute, second, hours, minutes = (
        int(parts.get(name) or 0) for name in ("year", "hour", "minute", "second", "hours", "minutes")
    )
    if len(parts["year"]) == 2:
        year += 2000 if year < 70 else 1900
    half = parts.get("half")
    # RFC 3339 allows a 60th second. Like Unix time, count it as the first of the next minute.
    if second > 60 or hours > 23 or minutes > 59 or (half and hour > 12):
        return None
    if half:
        hour = hour % 12 + 12 * (half == "p")
    local = (datetime(year, month, day, hour, minute, tzinfo=UTC) - EPOCH) // MICROSECOND
    fraction = (int(parts.get("fraction", "")[:7].ljust(7, "0")) + 5) // 10
    offset = (hours * HOUR + minutes * MINUTE) * (-1 if parts.get("sign") == "-" else 1)
    return local + second * SECOND + fraction - offset


_UNITS = {
    name: size
    for size, names in (
        (1, "us \N{MICRO SIGN}s"),
        (1000, "ms"),
        (SECOND, "s sec secs second seconds"),
        (MINUTE, "m min mins minute minutes"),
        (HOUR, "h hr hrs hour hours"),
        (DAY, "d day days"),
        (7 * DAY, "w week weeks"),
    )
    for name in names.split()
}
_PART = re.compile(r"([0-9]+(?:[.,][0-9]+)?|\.[0-9]+) ?([a-z\N{MICRO SIGN}]+) ?")


def parse_duration(text: str) -> int:
    """Microseconds in `90s`, `1.5h` or `1h 30m`. A bare number is refused: 30 could be seconds or days."""
    plain = _plain(text)
    if plain == "0":
        return 0
    parts = _PART.findall(plain) if len(plain) <= 100 else []
    if not parts or _PART.sub("", plain) or any(unit not in _UNITS for _, unit in parts):
        raise InputError(f"{shown(text)} is not a duration; give a number and a unit, as in 60s, 1h or 30d")
    duration = round(sum(Decimal(number.replace(",", ".")) * _UNITS[unit] for number, unit in parts))
    if duration > MAX_DURATION:
        raise InputError(f"the duration {shown(text)} is longer than {format_duration(MAX_DURATION)}")
    return duration


def format_duration(duration: int) -> str:
    """In the largest unit that is exact."""
    if duration > SECOND and duration % SECOND:
        return f"{Decimal(duration) / SECOND}s"
    unit = next(unit for unit in ("d", "h", "m", "s", "ms", "us") if duration % _UNITS[unit] == 0)
    return f"{duration // _UNITS[unit]}{unit}" if duration else "0s"


def parse_rate(text: str) -> MaxRate:
    if not (found := re.fullmatch(r"\s*(\d{1,20})\s*/(.+)", str(text), re.ASCII)):
        raise InputError(
            f"max-rate must be a whole number and a duration, such as 2000/1m, not {shown(text)}"
        )
    return MaxRate(int(found[1]), parse_duration(found[2]))


def format_rate(rate: MaxRate) -> str:
    return f"{rate.pushes}/{format_duration(rate.window)}"
