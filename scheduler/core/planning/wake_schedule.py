"""The tick at which the planner next has to look at each guarded user, so that it can skip the others."""

import numpy as np

from scheduler.core.arrays import Bools, Ints, Longs, with_room
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.units import FOREVER, NEVER


class WakeSchedule:
    def __init__(self, network: LiveGraph) -> None:
        self._network = network
        #: By slot (a guarded user's index), the tick to wake at. `FOREVER` if only an event can wake them.
        self._wake_tick: Longs = np.zeros(0, np.int64)
        #: No user wakes before the tick with this number.
        self.first_tick = FOREVER

    def wake(self, slots: Ints) -> None:
        """Have the next tick look at these users."""
        self._wake_tick = with_room(self._wake_tick, self._network.slot_count, FOREVER)
        if len(slots):
            self._wake_tick[slots] = self.first_tick = NEVER

    def take_awake(self, tick: int) -> Bools:
        """By slot, whether the user is due a look at `tick`. Also puts those users to sleep until woken."""
        awake = self._wake_tick <= tick
        self._wake_tick[awake] = FOREVER
        return awake

    def wake_at(self, slots: Ints, ticks: Longs) -> None:
        """Wake each user by their tick at the latest. Call `update_first_tick` after the last such call."""
        self._wake_tick[slots] = np.minimum(self._wake_tick[slots], ticks)

    def update_first_tick(self) -> None:
        self.first_tick = int(self._wake_tick.min(initial=FOREVER))
