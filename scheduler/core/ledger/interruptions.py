"""Whether a delivery may interrupt its user with a push: not in quiet hours, nor over either cap."""

from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Bools, Doubles, Ints, Longs, groups, kernel, with_room
from scheduler.core.ledger.max_rate import Market, RateCap, buckets_of, take_push
from scheduler.core.ledger.profiles import UserZones
from scheduler.core.ledger.wording import Wording
from scheduler.core.network.ids import hashes
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.settings import Settings
from scheduler.core.units import DAY

_NO_DAY, _NO_CAP = -(2**30), -1
_NO_MARKET = Market(_NO_CAP, 1, 0, np.zeros(0, np.int64), np.zeros(0), False)


class Offers(NamedTuple):
    """Deliveries that would like to interrupt, as parallel arrays in the order of the events."""

    #: Guarded users' indices.
    slots: Ints
    times: Longs
    #: Equal for the deliveries of one event or tick. They are known together, so the best may go first.
    events: Ints
    harm: Doubles
    #: 0 without `max_rate`.
    priority: Doubles
    #: Whether the delivery must leave its user's last push of the day to a more harmful claim.
    is_outranked: Bools
    #: The timestamps that count against `max_rate` as well as `times`. Empty if none do.
    dates: Longs = np.zeros(0, np.int64)


class Interruptions:
    def __init__(self, network: LiveGraph, zones: UserZones, settings: Settings, wording: Wording) -> None:
        self._network, self._zones, self._settings, self._wording = network, zones, settings, wording
        self.counts = DailyCounts()
        self.rate = RateCap(settings.max_rate, network.shard) if settings.max_rate else None
        #: If false, every delivery may interrupt.
        self.are_limited = settings.limits_interruptions or self.rate is not None

    def grant(self, offers: Offers, wanted: Bools, *, can_wait: bool = False) -> Bools:
        """Which of the `wanted` offers may interrupt. Only those count against the daily cap and `max_rate`.

        `can_wait` says that a refused delivery stays pending, and is not sent silently.
        """
        settings, rate, granted = self._settings, self.rate, np.zeros(len(wanted), np.bool_)
        days, rows = np.zeros(len(wanted), np.int64), self._best_first(offers)
        if settings.limits_interruptions:
            days, quiet = self._zones.local(self._network.user_of[offers.slots], offers.times)
            wanted = wanted & ~quiet
        rows, buckets = rows[wanted[rows]], buckets_of(offers.priority)
        cap, counts = _NO_CAP if settings.daily_cap is None else settings.daily_cap, self.counts.arrays
        if not rate:
            _grant(offers, rows, days, counts, int(cap), _NO_MARKET, buckets, can_wait, granted)
            return granted
        for _, places in groups(offers.times[rows] // rate.window):
            market = rate.market(int(offers.times[rows[places]].max()), has_harms=self._wording.has_harms)
            refused = _grant(offers, rows[places], days, counts, int(cap), market, buckets, can_wait, granted)
            rate.close(market, 0 if can_wait else refused)
        return granted

    def _best_first(self, offers: Offers) -> Longs:
        """The order in which to decide. It must not depend on slots, which differ after a restart."""
        if not (rate := self._settings.max_rate):
            has_harms = len(offers.harm) and offers.harm.min() < offers.harm.max()
            return np.lexsort((-offers.harm, offers.events)) if has_harms else np.arange(len(offers.harm))
        # Ties are drawn by lot, anew for each time, so that they do not always favour the same users.
        ids = self._network.names.texts(self._network.user_of[offers.slots])
        lots = hashes(ids) * (2 * offers.times + 1).astype(np.uint32)
        return np.lexsort(
            (lots, offers.events) if rate.is_first_come else (lots, -offers.priority, offers.events)
        )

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

    @property
    def arrays(self) -> tuple[Ints, Ints, Ints]:
        return self.day, self.count, self.previous

    def has_count(self, slots: Ints) -> Bools:
        return np.asarray(self.day[slots] != _NO_DAY)

    def is_outdated(self, slots: Ints, now: int) -> Bools:
        """Whether each slot's latest count is from before yesterday in every time zone."""
        return self.day[slots] < now // DAY - 2

    def clear(self, slots: Ints) -> None:
        self.day[slots], self.count[slots], self.previous[slots] = _NO_DAY, 0, 0


@kernel
def _grant(
    offers: Offers,
    rows: Longs,
    days: Longs,
    counts: tuple[Ints, Ints, Ints],
    cap: int,
    market: Market,
    buckets: Longs,
    can_wait: bool,
    granted: Bools,
) -> int:
    """Decide `rows` in turn, and mark them in `granted`. Returns how many the market refused."""
    latest_day, count, refused = counts[0], counts[1], 0
    for row in rows:
        slot = offers.slots[row]
        today = count[slot] if days[row] <= latest_day[slot] else 0
        if cap != _NO_CAP and today + offers.is_outranked[row] >= cap:
            continue
        date = offers.dates[row] if len(offers.dates) else market.end
        granted[row] = market.cap == _NO_CAP or take_push(
            market, buckets[row], offers.harm[row], offers.times[row], date, can_wait
        )
        refused += not granted[row]
        if granted[row] and cap != _NO_CAP:
            count_push(counts, slot, days[row])
    return refused


@kernel
def count_push(counts: tuple[Ints, Ints, Ints], slot: int, day: int) -> None:
    """Add one interruption on a local day to the `arrays` of a `DailyCounts`."""
    latest_day, count, previous = counts
    if day > latest_day[slot]:
        previous[slot] = count[slot] if day == latest_day[slot] + 1 else 0
        latest_day[slot], count[slot] = day, 0
    count[slot] += 1
