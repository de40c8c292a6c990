"""Whether a delivery may interrupt its user with a push: not in quiet hours, and not over the daily cap."""

import numpy as np

from scheduler.core.arrays import Bools, Ints, Longs, groups, with_room
from scheduler.core.ledger.profiles import UserZones
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.settings import Settings
from scheduler.core.units import DAY

_NO_DAY = -(2**30)


class Interruptions:
    def __init__(self, network: LiveGraph, zones: UserZones, settings: Settings) -> None:
        self._network, self._zones, self._settings = network, zones, settings
        self.counts = DailyCounts()

    def allows(self, slots: Ints, now: int) -> Bools:
        """A dry run of `grant`: whether a delivery now to each slot (guarded user's index) may interrupt."""
        if not self._settings.limits_interruptions:
            return np.ones(len(slots), np.bool_)
        days, quiet = self._zones.local(self._network.user_of[slots], np.full(len(slots), now))
        cap = self._settings.daily_cap
        return ~quiet if cap is None else ~quiet & self.counts.within_cap(slots, days, cap)

    def grant(self, slots: Ints, times: Longs) -> Bools:
        """Whether each delivery, in order, may interrupt. Each that may is counted against the daily cap."""
        if not self._settings.limits_interruptions or not len(slots):
            return np.ones(len(slots), np.bool_)
        days, quiet = self._zones.local(self._network.user_of[slots], times)
        granted = ~quiet
        if (cap := self._settings.daily_cap) is not None:
            granted[~quiet] = self.counts.add(slots[~quiet], days[~quiet], cap)
        return granted

    def refund(self, slots: Ints, times: Longs) -> Ints:
        """Undo `grant` for deliveries that will not interrupt after all. Returns the slots that changed."""
        if self._settings.daily_cap is None or not len(slots):
            return slots[:0]
        days, _ = self._zones.local(self._network.user_of[slots], times)
        slots, count = slots.compress(self.counts.day[slots] == days), self.counts.count
        np.subtract.at(count, slots, np.int32(1))
        count[slots] = np.maximum(count[slots], 0)
        return slots


class DailyCounts:
    """By slot (a guarded user's index), the interruptions on their latest local day and the day before.

    Days are numbered from the Unix epoch. If a change of clocks or zone moves a user's day back, the later
    day's count continues.
    """

    def __init__(self) -> None:
        self.day, self.count, self.previous = (np.zeros(0, np.int32) for _ in range(3))

    def grow(self, slot_count: int) -> None:
        self.day = with_room(self.day, slot_count, _NO_DAY)
        self.count, self.previous = with_room(self.count, slot_count), with_room(self.previous, slot_count)

    def of(self, slots: Ints) -> "DailyCounts":
        """A copy of the counts of only these slots, in which `slots[i]` becomes slot `i`."""
        copy = DailyCounts()
        copy.day, copy.count, copy.previous = self.day[slots], self.count[slots], self.previous[slots]
        return copy

    def at(self, slots: Ints, days: Longs) -> tuple[Ints, Ints]:
        """The interruptions of each `slots[i]` on the local day `days[i]`, and on the day before."""
        passed, count, none = days - self.day[slots], self.count[slots], np.int32(0)
        before = np.where(passed <= 0, self.previous[slots], np.where(passed == 1, count, none))
        return np.where(passed <= 0, count, none), before

    def within_cap(self, slots: Ints, days: Longs, cap: int) -> Bools:
        """Whether each delivery, in order, would be within the cap. Give a repeated slot the same day."""
        order = np.argsort(slots, kind="stable")
        ordered, earlier = slots[order], np.empty(len(slots), np.int64)
        earlier[order] = np.arange(len(slots)) - ordered.searchsorted(ordered)
        return self.at(slots, days)[0] + earlier < cap

    def add(self, slots: Ints, days: Longs, cap: int) -> Bools:
        """Count each delivery, in order, unless it would exceed the cap. Returns which were counted."""
        order, latest = np.argsort(slots, kind="stable"), np.empty_like(days)
        shift = slots[order].astype(np.int64) << 32
        latest[order] = np.maximum.accumulate(shift + days[order]) - shift
        within = np.zeros(len(slots), np.bool_)
        for day, rows in groups(latest):
            within[rows] = self.within_cap(slots[rows], latest[rows], cap)
            counted = slots[rows[within[rows]]]
            self.count[counted], self.previous[counted] = self.at(counted, np.full(len(counted), day))
            self.day[counted] = np.maximum(self.day[counted], day)
            np.add.at(self.count, counted, np.int32(1))
        return within

    def has_count(self, slots: Ints) -> Bools:
        return np.asarray(self.day[slots] != _NO_DAY)

    def is_outdated(self, slots: Ints, now: int) -> Bools:
        """Whether each slot's latest count is from before yesterday in every time zone."""
        return self.day[slots] < now // DAY - 2

    def clear(self, slots: Ints) -> None:
        self.day[slots], self.count[slots], self.previous[slots] = _NO_DAY, 0, 0
