"""How often each guarded user was interrupted on their latest local day, and on the day before.

A user's day never goes back. If clocks or travel make it do so, the later day's count runs on.
"""

import numpy as np

from scheduler.core.arrays import Bools, Ints, Longs, groups, with_room
from scheduler.core.units import DAY

_NO_DAY = -(2**30)


class DailyCounts:
    """By slot. Days are local, and counted from the epoch's."""

    def __init__(self) -> None:
        self.day, self.count, self.previous = (np.zeros(0, np.int32) for _ in range(3))

    def grow(self, slot_count: int) -> None:
        self.day = with_room(self.day, slot_count, _NO_DAY)
        self.count, self.previous = with_room(self.count, slot_count), with_room(self.previous, slot_count)

    def of(self, slots: Ints) -> "DailyCounts":
        """A copy, in which these slots are numbered from 0."""
        own = DailyCounts()
        own.day, own.count, own.previous = self.day[slots], self.count[slots], self.previous[slots]
        return own

    def at(self, slots: Ints, days: Longs) -> tuple[Ints, Ints]:
        """Each slot's count on its day, and on the day before."""
        passed, count, none = days - self.day[slots], self.count[slots], np.int32(0)
        before = np.where(passed <= 0, self.previous[slots], np.where(passed == 1, count, none))
        return np.where(passed <= 0, count, none), before

    def fit(self, slots: Ints, days: Longs, cap: int) -> Bools:
        """Which of these would be within the cap, each in its turn. A slot has the same day throughout."""
        order = np.argsort(slots, kind="stable")
        ordered, earlier = slots[order], np.empty(len(slots), np.int64)
        earlier[order] = np.arange(len(slots)) - ordered.searchsorted(ordered)
        return self.at(slots, days)[0] + earlier < cap

    def add(self, slots: Ints, days: Longs, cap: int) -> Bools:
        """Count those that are within the cap, each in its turn. Returns which."""
        order, latest = np.argsort(slots, kind="stable"), np.empty_like(days)
        shift = slots[order].astype(np.int64) << 32
        latest[order] = np.maximum.accumulate(shift + days[order]) - shift
        within = np.zeros(len(slots), np.bool_)
        for day, rows in groups(latest):
            within[rows] = self.fit(slots[rows], latest[rows], cap)
            counted = slots[rows[within[rows]]]
            self.count[counted], self.previous[counted] = self.at(counted, np.full(len(counted), day))
            self.day[counted] = np.maximum(self.day[counted], day)
            np.add.at(self.count, counted, np.int32(1))
        return within

    def is_spent(self, slots: Ints, now: int) -> Bools:
        """Whether the latest count is from before yesterday, in whatever zone."""
        return self.day[slots] < now // DAY - 2

    def clear(self, slots: Ints) -> None:
        self.day[slots], self.count[slots], self.previous[slots] = _NO_DAY, 0, 0
