"""Each guarded user's *load*, a leaky bucket: +1 per delivery, times beta^(elapsed / tick)."""

import math
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Bools, Doubles, Ints, Longs, kernel, with_room
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT, NEVER

#: `Loads.summary` counts a load as 0 once it has decayed by a factor below exp(this).
_NEGLIGIBLE_EXPONENT = -50.0


class CurrentLoads(NamedTuple):
    load: Doubles
    #: The highest load so far, which a policy may fill up to. Halves every claim TTL, so old bursts fade.
    peak: Doubles
    #: Ticks since the last delivery; huge if there was none.
    idle: Doubles


class LoadSummary(NamedTuple):
    users: int
    mean: float
    highest: float


class Loads:
    """By slot (a guarded user's index): the time of the last delivery, and the load and peak just after."""

    def __init__(self, settings: Settings) -> None:
        self._tick = settings.tick
        #: Decay rates per microsecond, both negative: after time t, a value is multiplied by exp(rate * t).
        self._leak = math.log(settings.beta) / settings.tick
        self._peak_leak = math.log(0.5) / settings.claim_ttl
        self.last: Longs = np.zeros(0, np.int64)
        self.load: Doubles = np.zeros(0)
        self.peak: Doubles = np.zeros(0)

    def grow(self, slot_count: int) -> None:
        self.last = with_room(self.last, slot_count, NEVER)
        self.load = with_room(self.load, slot_count)
        self.peak = with_room(self.peak, slot_count)

    def add(self, slots: Ints, times: Longs) -> None:
        _add(self.last, self.load, self.peak, self._leak, self._peak_leak, slots, times)

    def has_faded(self, slots: Ints, now: int) -> Bools:
        """Whether each load has decayed so far that a policy treats the user as having had no delivery."""
        load, peak, idle = self.at(slots, now)
        return (load < 1e-17) & (peak < 0.5) & (idle > LONGEST_WAIT)

    def clear(self, slots: Ints) -> None:
        self.last[slots], self.load[slots], self.peak[slots] = NEVER, 0, 0

    def summary(self, slots: Ints, now: int) -> LoadSummary:
        total, highest = _total_and_highest(self.last, self.load, self._leak, slots, now)
        return LoadSummary(len(slots), total / max(len(slots), 1), highest)

    def at(self, slots: Ints, now: int) -> CurrentLoads:
        levels = _decayed(self.last, self.load, self.peak, self._leak, self._peak_leak, slots, now)
        return CurrentLoads(*levels, np.maximum(now - self.last[slots], 0) / self._tick)


@kernel
def _add(
    last: Longs, load: Doubles, peak: Doubles, leak: float, peak_leak: float, slots: Ints, times: Longs
) -> None:
    for place, slot in enumerate(slots):
        elapsed = times[place] - last[slot]
        if elapsed >= 0:
            load[slot] = load[slot] * math.exp(leak * elapsed) + 1
            peak[slot] *= math.exp(peak_leak * elapsed)
            last[slot] = times[place]
        else:  # Out of order: an exposure was delivered while this delivery's tick was being computed.
            load[slot] += math.exp(-leak * elapsed)
        peak[slot] = max(peak[slot], load[slot])


@kernel
def _total_and_highest(last: Longs, load: Doubles, leak: float, slots: Ints, now: int) -> tuple[float, float]:
    total = highest = 0.0
    for slot in slots:
        exponent = leak * max(now - last[slot], 0)
        if exponent > _NEGLIGIBLE_EXPONENT:
            current = load[slot] * math.exp(exponent)
            total, highest = total + current, max(highest, current)
    return total, highest


@kernel
def _decayed(
    last: Longs, load: Doubles, peak: Doubles, leak: float, peak_leak: float, slots: Ints, now: int
) -> tuple[Doubles, Doubles]:
    """Loads and peaks at `now`. A loop, because numpy's `exp` may round differently by array position."""
    loads, peaks = np.empty(len(slots)), np.empty(len(slots))
    for place, slot in enumerate(slots):
        elapsed = max(now - last[slot], 0)
        loads[place] = load[slot] * math.exp(leak * elapsed)
        peaks[place] = peak[slot] * math.exp(peak_leak * elapsed)
    return loads, peaks
