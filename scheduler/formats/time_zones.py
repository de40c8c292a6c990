"""Time zones and quiet hours: from their names and spellings to what the core is given."""

import difflib
import logging
import re
from bisect import bisect_left
from dataclasses import replace
from datetime import timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from scheduler.core.errors import InputError
from scheduler.core.local_time import QuietHours, Zones
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND
from scheduler.formats.limits import shown
from scheduler.formats.times import EPOCH, MICROSECOND, format_rate

_CLOCK = r"\s*([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)\s*"
#: `datetime` ends with the years 1 and 9999. Beyond these instants an offset is taken to stay as it is.
_EARLIEST, _LATEST = -719_000 * DAY, 2_932_000 * DAY

log = logging.getLogger(__name__)


def with_local_time(settings: Settings, quiet_hours: str | None, time_zone: str) -> Settings:
    """`settings` with these two options and the offsets of every zone, if they have a use for local time."""
    quiet = parse_quiet_hours(quiet_hours) if quiet_hours else None
    if quiet and settings.tick > DAY - quiet.length:
        log.warning(
            "A tick is longer than the hours outside %s, so a user's ticks may all be quiet, "
            "and nothing scheduled for them. Use a shorter --tick",
            quiet_hours,
        )
    zoned = replace(settings, quiet_hours=quiet, zones=Zones(parse_zone(time_zone), offsets))
    return zoned if zoned.limits_interruptions else settings


def describe_limits(settings: Settings) -> str:
    """The quiet hours and the caps in words, or nothing if there are none."""
    limits = [f"quiet hours {format_quiet_hours(settings.quiet_hours)}"] if settings.quiet_hours else []
    if settings.daily_cap is not None:
        limits.append(f"daily cap {settings.daily_cap}")
    if limits:
        limits.append(f"default time zone {settings.zones.default}")
    if rate := settings.max_rate:
        limits.append(f"max rate {format_rate(rate)}" + f" over {rate.shards} shards" * (rate.shards > 1))
    return ", ".join(limits)


def format_quiet_hours(hours: QuietHours) -> str:
    return "-".join(f"{time // HOUR:02}:{time % HOUR // MINUTE:02}" for time in hours)


def parse_quiet_hours(text: str) -> QuietHours:
    if not (found := re.fullmatch(f"{_CLOCK}[-\N{EN DASH}]{_CLOCK}", str(text), re.ASCII)):
        raise InputError(f"quiet hours must be two times of day, such as 22:00-08:00, not {shown(text)}")
    start, end = ((int(found[n]) * HOUR + int(found[n + 1]) * MINUTE) % DAY for n in (1, 3))
    if start == end:
        raise InputError(
            f"the quiet hours {shown(text)} end when they start; for no interruptions at all, "
            "set the daily cap to 0"
        )
    return QuietHours(start, end)


def parse_zone(name: object) -> str:
    """An IANA name, in its own letter case."""
    key = name.strip().lower() if isinstance(name, str) else ""
    if key == "utc":  # The default, which should not cost a search of the disk for every zone.
        return "UTC"
    if key not in _zones():
        close = difflib.get_close_matches(key[:70], _zones(), 1, 0.8)
        hint = f"did you mean {_zones()[close[0]]}?" if close else "give an IANA name, such as Europe/Berlin"
        raise InputError(f"{shown(name)} is not a time zone; {hint}")
    return _zones()[key]


def offsets(zone: str, day: int) -> list[tuple[int, int]]:
    """The zone's UTC offsets in this day, each with its start. No zone changes offset twice in a day."""
    rules = ZoneInfo(parse_zone(zone))

    def offset_at(time: int) -> int:
        moment = EPOCH + min(max(time, _EARLIEST), _LATEST) * MICROSECOND
        return (moment.astimezone(rules).utcoffset() or timedelta()) // MICROSECOND

    seconds = range(day * DAY, (day + 1) * DAY, SECOND)
    first, last = offset_at(seconds[0]), offset_at(seconds[-1])
    if first == last:
        return [(seconds[0], first)]
    change = bisect_left(seconds, True, key=lambda time: offset_at(time) != first)
    return [(seconds[0], first), (seconds[change], last)]


@cache
def _zones() -> dict[str, str]:
    """By name in lower case. `localtime` is the machine's own zone, on which machines would not agree."""
    return {name.lower(): name for name in available_timezones() - {"localtime"}}
