"""Predicts one user's deliveries if no event follows, by running the planner on a copy of their state.

It leaves out `max_rate`, under which a delivery also depends on other users.
"""

import numpy as np

from scheduler.core.arrays import Ints
from scheduler.core.ledger.interruptions import count_push
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.loads import Loads
from scheduler.core.planning import spacing_lp
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.paths.curves import exposures_for
from scheduler.core.planning.planner import Planner
from scheduler.core.planning.preferring import keep_last_push
from scheduler.core.planning.waking_hours import window_at
from scheduler.core.slices import Sliced

#: The user's slot (index) in the copied arrays, which hold nobody else.
_SLOT_0 = np.zeros(1, np.int32)


class Forecast:
    """One user's forecast. Its methods identify a claim by its index in `self.claims`, not by its number."""

    def __init__(self, ledger: Ledger, planner: Planner, slots: Ints, numbers: Ints) -> None:
        """`slots` has one element: the user's index. `numbers` is from `PendingPairs.columns_with`."""
        self._ledger, self._planner, settings = ledger, planner, ledger.settings
        self.tick, self._users = ledger.latest_tick, ledger.network.user_of[slots]
        self.claims, self._weights = planner.pending.copy_slot(int(slots[0]), numbers)
        self._first_share_tick = planner.pending.first_share_tick[[claim.number for claim in self.claims]]
        #: By claim: the tick at which it expires, and whether it is still to be sent.
        ends = [settings.tick_of(claim.last_shared + settings.claim_ttl) for claim in self.claims]
        self._expiry_ticks, self._unsent = np.array(ends, np.int64), np.ones(len(ends), np.bool_)
        self._counts, self._loads = ledger.interruptions.counts.of(slots), Loads(settings)
        copy, loads = self._loads, ledger.loads
        copy.last, copy.load, copy.peak = loads.last[slots], loads.load[slots], loads.peak[slots]

    def estimates(self, tick: int, min_risk: float) -> Estimates:
        estimator = self._planner.estimator
        floor = exposures_for(min_risk * estimator.prefilter)
        rough = self._weights.estimates(tick, floor, self._unsent & (self._expiry_ticks > tick))
        return estimator.refine(rough, self.claims, tick, min_risk).with_age(tick, self._first_share_tick)

    def plan(self) -> Sliced[dict[int, int]]:
        """Returns the delivery time of each claim that will be sent. Yields between short slices."""
        ledger, planner, settings = self._ledger, self._planner, self._ledger.settings
        planned, tick = dict[int, int](), self.tick + 1
        while len((estimates := self.estimates(tick, settings.min_risk)).slots):
            yield
            now, window = tick * settings.tick, None
            if settings.limits_interruptions:
                window = window_at(ledger, tick, self._users, self._counts, _SLOT_0)
                if not window.quota[0]:
                    tick += int(window.reopens[0])
                    continue
                if ledger.ranks_by_harm:
                    estimates, window = keep_last_push(estimates, window, ledger.harms(self.claims))
            loads = self._loads.at(_SLOT_0, now)
            due, sleep = planner.choose(estimates, loads, window, spacing_lp.closed_form)
            if len(sent := estimates.claim[due]):
                planned.update(dict.fromkeys(sent.tolist(), now))
                self._simulate_sending(sent, now)
            is_awake = len(sent) or ledger.ranks_by_harm or planner.estimator.needs_every_tick(estimates)[0]
            tick += 1 if is_awake else int(sleep[0])
        return planned

    def _simulate_sending(self, claims: Ints, now: int) -> None:
        slots, times = _SLOT_0.repeat(len(claims)), np.full(len(claims), now)
        self._unsent[claims] = False
        self._loads.add(slots, times)
        if self._ledger.settings.daily_cap is not None:
            days, _ = self._ledger.profiles.zones.local(self._users.repeat(len(claims)), times)
            for day in days.tolist():
                count_push(self._counts.arrays, 0, day)
