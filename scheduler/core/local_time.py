"""What time it is for a user: the calendar day, and whether it is quiet hours.

The core knows nothing of time zones but what a function of the caller's tells it: a zone's offsets from UTC.
Local time is an instant plus its offset. So on the day that clocks change a night is shorter or longer, and
an hour that the clocks show twice is quiet, or not, both times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from scheduler.core.arrays import Bools, Longs, Texts, distinct, texts
from scheduler.core.units import DAY

#: For a zone's name and a day since the epoch, in UTC: each instant from which an offset holds, and that
#: offset. The first instant is the day's start.
Offsets: TypeAlias = Callable[[str, int], Sequence[tuple[int, int]]]

#: A change of clocks can skip a night, or a whole day. So many days to either side still hold one.
_DAYS_AROUND = 4


def _no_offsets(zone: str, day: int) -> list[tuple[int, int]]:
    if zone != "UTC":
        raise RuntimeError(f"the settings have no offsets for the time zone {zone}")
    return [(day * DAY, 0)]


@dataclass(frozen=True, eq=False)
class Zones:
    """Users' time zones, where no event has named one."""

    default: str = "UTC"
    offsets: Offsets = _no_offsets
    #: The users who have a zone of their own, and its name.
    users: Texts = field(default_factory=lambda: texts(()))
    names: Texts = field(default_factory=lambda: texts(()))


ALL_IN_UTC = Zones()


class QuietHours(NamedTuple):
    """Times since local midnight. The start is inside, and the end is not."""

    start: int
    end: int

    @property
    def length(self) -> int:
        return (self.end - self.start) % DAY


class Outlook(NamedTuple):
    """One zone at one instant. Without quiet hours, the fields from `quiet` on mean nothing."""

    day: int
    #: When this day began, and when the next does.
    midnight: int
    next_midnight: int
    quiet: bool
    #: When the last night ended; and when the one that has not ended yet starts and ends.
    morning: int
    dusk: int
    dawn: int


class Calendar:
    def __init__(self, offsets: Offsets, quiet_hours: QuietHours | None) -> None:
        self._quiet_hours = quiet_hours or QuietHours(0, 0)
        self._offsets = lru_cache(maxsize=1 << 14)(offsets)
        self._changes = lru_cache(maxsize=1 << 11)(self._find_changes)

    def local(self, zone: str, times: Longs) -> tuple[Longs, Bools]:
        """The local day of each instant, counted from the epoch's, and whether it is in quiet hours."""
        days = range(int(times.min()) // DAY, int(times.max()) // DAY + 1)
        starts, offsets = self._spans(zone, days if len(days) < 10 else distinct(times // DAY).tolist())
        local = times + offsets[starts.searchsorted(times, "right") - 1]
        return local // DAY, (local - self._quiet_hours.start) % DAY < self._quiet_hours.length

    def outlook(self, zone: str, now: int) -> Outlook:
        midnights, days, dusks, dawns = self._changes(zone, now // DAY)
        today, night = midnights.searchsorted(now, "right") - 1, dawns.searchsorted(now, "right")
        day = int(days[today]), int(midnights[today]), int(midnights[today + 1])
        if not len(dawns):
            return Outlook(*day, False, 0, 0, 0)
        dusk = int(dusks[dusks.searchsorted(dawns[night]) - 1])
        return Outlook(*day, dusk <= now, int(dawns[night - 1]), dusk, int(dawns[night]))

    def _spans(self, zone: str, days: Sequence[int]) -> Longs:
        """(2, spans): when each begins, and its offset."""
        return np.array([span for day in days for span in self._offsets(zone, day)], np.int64).T

    def _find_changes(self, zone: str, around: int) -> tuple[Longs, Longs, Longs, Longs]:
        """When days begin, and which; when nights begin; and when they end."""
        days = range(around - _DAYS_AROUND, around + _DAYS_AROUND + 1)
        starts, offsets = self._spans(zone, days)
        # Nothing changes but where an offset does, or where some offset puts one of three times of day.
        marks = np.add.outer(np.arange(days.start - 1, days.stop + 1) * DAY, [0, *self._quiet_hours])
        times = distinct(np.append(starts, np.subtract.outer(marks, distinct(offsets))))
        times = times[(times >= days.start * DAY) & (times < days.stop * DAY)]
        day, quiet = self.local(zone, times)
        new_day, turn = np.diff(day) != 0, np.diff(quiet.astype(np.int8))
        return times[1:][new_day], day[1:][new_day], times[1:][turn > 0], times[1:][turn < 0]
