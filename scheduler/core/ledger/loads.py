"""Each guarded user's leaky bucket: +1 a delivery, times beta^(elapsed / tick)."""

import math
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Bools, Doubles, Ints, Longs, kernel, with_room
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT, NEVER

#: A load that has leaked by e to this power counts as none in a summary.
_SPENT = -50.0


class CurrentLoads(NamedTuple):
    """Some users' loads at one instant."""

    load: Doubles
    #: The highest load so far. It halves every claim TTL, so that an old burst stops excusing new ones.
    peak: Doubles
    #: Ticks since the last delivery; huge if there was none.
    idle: Doubles


class LoadSummary(NamedTuple):
    users: int
    mean: float
    highest: float


class Loads:
    """By slot, as of the last delivery."""

    def __init__(self, settings: Settings) -> None:
        self._tick = settings.tick
        #: Both per microsecond, as logarithms.
        self._leak = math.log(settings.beta) / settings.tick
        self._fade = math.log(0.5) / settings.claim_ttl
        self.last: Longs = np.zeros(0, np.int64)
        self.load: Doubles = np.zeros(0)
        self.peak: Doubles = np.zeros(0)

    def grow(self, slot_count: int) -> None:
        self.last = with_room(self.last, slot_count, NEVER)
        self.load = with_room(self.load, slot_count)
        self.peak = with_room(self.peak, slot_count)

    def add(self, slots: Ints, times: Longs) -> None:
        _add(self.last, self.load, self.peak, self._leak, self._fade, slots, times)

    def has_faded(self, slots: Ints, now: int) -> Bools:
        """Whether the past has faded so far that a policy decides as for a user who never had a delivery."""
        load, peak, idle = self.at(slots, now)
        return (load < 1e-17) & (peak < 0.5) & (idle > LONGEST_WAIT)

    def clear(self, slots: Ints) -> None:
        self.last[slots], self.load[slots], self.peak[slots] = NEVER, 0, 0

    def summary(self, slots: Ints, now: int) -> LoadSummary:
        total, highest = _total_and_highest(self.last, self.load, self._leak, slots, now)
        return LoadSummary(len(slots), total / max(len(slots), 1), highest)

    def idle(self, slots: Ints | slice, now: int) -> Doubles:
        return np.maximum(now - self.last[slots], 0) / self._tick

    def at(self, slots: Ints, now: int) -> CurrentLoads:
        levels = _at(self.last, self.load, self.peak, self._leak, self._fade, slots, now)
        return CurrentLoads(*levels, self.idle(slots, now))


@kernel
def _add(
    last: Longs, load: Doubles, peak: Doubles, leak: float, fade: float, slots: Ints, times: Longs
) -> None:
    for place, slot in enumerate(slots):
        elapsed = times[place] - last[slot]
        if elapsed >= 0:
            load[slot] = load[slot] * math.exp(leak * elapsed) + 1
            peak[slot] *= math.exp(fade * elapsed)
            last[slot] = times[place]
        else:  # A tick's delivery, overtaken by an exposure while the tick was being computed.
            load[slot] += math.exp(-leak * elapsed)
        peak[slot] = max(peak[slot], load[slot])


@kernel
def _total_and_highest(last: Longs, load: Doubles, leak: float, slots: Ints, now: int) -> tuple[float, float]:
    total = highest = 0.0
    for slot in slots:
        exponent = leak * max(now - last[slot], 0)
        if exponent > _SPENT:
            current = load[slot] * math.exp(exponent)
            total, highest = total + current, max(highest, current)
    return total, highest


@kernel
def _at(
    last: Longs, load: Doubles, peak: Doubles, leak: float, fade: float, slots: Ints, now: int
) -> tuple[Doubles, Doubles]:
    """A loop, not numpy: its vector `exp` may round a value differently at another place in the array."""
    loads, peaks = np.empty(len(slots)), np.empty(len(slots))
    for place, slot in enumerate(slots):
        elapsed = max(now - last[slot], 0)
        loads[place] = load[slot] * math.exp(leak * elapsed)
        peaks[place] = peak[slot] * math.exp(fade * elapsed)
    return loads, peaks
