"""What time it is for a user: the calendar day, and whether it is quiet hours.

The core has no time zone database: the caller passes a function that gives a zone's offsets from UTC. Local
time is an instant plus its offset. So on the day that clocks change a night is shorter or longer, and an hour
that the clocks show twice is quiet, or not, both times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from scheduler.core.arrays import Bools, Longs, Texts, distinct, texts
from scheduler.core.units import DAY

#: Maps a zone's name and a UTC day since the epoch to that day's periods of constant offset, as (start,
#: offset from UTC) in microseconds. The first period starts when the UTC day does.
Offsets: TypeAlias = Callable[[str, int], Sequence[tuple[int, int]]]

#: Days searched on either side for a midnight or quiet period. A change of clocks can skip a whole day.
_DAYS_AROUND = 4


def _utc_only_offsets(zone: str, day: int) -> list[tuple[int, int]]:
    if zone != "UTC":
        raise RuntimeError(f"the settings have no offsets for the time zone {zone}")
    return [(day * DAY, 0)]


@dataclass(frozen=True, eq=False)
class Zones:
    """The configured time zones, which apply to a user until a `guard` event names another."""

    default: str = "UTC"
    offsets: Offsets = _utc_only_offsets
    #: Parallel columns: the users who do not use `default`, and the name of each one's zone.
    users: Texts = field(default_factory=lambda: texts(()))
    names: Texts = field(default_factory=lambda: texts(()))


ALL_IN_UTC = Zones()


class QuietHours(NamedTuple):
    """Microseconds since local midnight. The start is inclusive, and the end exclusive."""

    start: int
    end: int

    @property
    def length(self) -> int:
        return (self.end - self.start) % DAY


class Outlook(NamedTuple):
    """A zone's day and quiet hours around one instant. Without quiet hours, the last three fields are 0."""

    day: int
    #: The instants at which this local day and the next begin.
    midnight: int
    next_midnight: int
    quiet: bool
    #: When the previous quiet period ended.
    last_quiet_end: int
    #: The start and end of the quiet period that is under way, or else of the next one.
    quiet_start: int
    quiet_end: int


class Calendar:
    def __init__(self, offsets: Offsets, quiet_hours: QuietHours | None) -> None:
        self._quiet_hours = quiet_hours or QuietHours(0, 0)
        self._offsets = lru_cache(maxsize=1 << 14)(offsets)
        self._changes = lru_cache(maxsize=1 << 11)(self._find_changes)

    def local(self, zone: str, times: Longs) -> tuple[Longs, Bools]:
        """For each instant: its local date in days since the epoch, and whether it is in quiet hours."""
        days = range(int(times.min()) // DAY, int(times.max()) // DAY + 1)
        starts, offsets = self._spans(zone, days if len(days) < 10 else distinct(times // DAY).tolist())
        local = times + offsets[starts.searchsorted(times, "right") - 1]
        return local // DAY, (local - self._quiet_hours.start) % DAY < self._quiet_hours.length

    def outlook(self, zone: str, now: int) -> Outlook:
        midnights, days, starts, ends = self._changes(zone, now // DAY)
        today, night = midnights.searchsorted(now, "right") - 1, ends.searchsorted(now, "right")
        day = int(days[today]), int(midnights[today]), int(midnights[today + 1])
        if not len(ends):
            return Outlook(*day, False, 0, 0, 0)
        quiet_start = int(starts[starts.searchsorted(ends[night]) - 1])
        return Outlook(*day, quiet_start <= now, int(ends[night - 1]), quiet_start, int(ends[night]))

    def _spans(self, zone: str, days: Sequence[int]) -> Longs:
        """Two rows: the start of each period of constant UTC offset in `days`, and that period's offset."""
        return np.array([span for day in days for span in self._offsets(zone, day)], np.int64).T

    def _find_changes(self, zone: str, around: int) -> tuple[Longs, Longs, Longs, Longs]:
        """Near a UTC day: local midnights, the days they begin, and the starts and ends of quiet hours."""
        days = range(around - _DAYS_AROUND, around + _DAYS_AROUND + 1)
        starts, offsets = self._spans(zone, days)
        # `day` and `quiet` change only with the offset, at local midnight, or at an end of quiet hours.
        boundaries = np.add.outer(np.arange(days.start - 1, days.stop + 1) * DAY, [0, *self._quiet_hours])
        times = distinct(np.append(starts, np.subtract.outer(boundaries, distinct(offsets))))
        times = times[(times >= days.start * DAY) & (times < days.stop * DAY)]
        day, quiet = self.local(zone, times)
        new_day, quiet_change = np.diff(day) != 0, np.diff(quiet.astype(np.int8))
        return times[1:][new_day], day[1:][new_day], times[1:][quiet_change > 0], times[1:][quiet_change < 0]
