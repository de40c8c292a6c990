"""Fits any policy into a user's waking hours and daily cap.

    Evening   A claim that would fall due in the night is shown to the policy as due before it. If the
              policy's pace would not send all such claims by then, one is sent although it chose none.
    Night     Nothing is scheduled, nor for the rest of a day whose cap is used up.
    Morning   A user gets one prebunk a tick at most for one *ramp*, two for the next, and so on.

A ramp is about an hour. Each user's evening ends early, and their morning starts late, by a jitter of up to
one ramp, hashed from their id. Otherwise everyone in a zone would be sent something at the same two ticks.
With ticks of n hours, the morning limits are n times as high. A night that holds no tick has no evening.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Bools, Ints, Longs
from scheduler.core.ledger.interruptions import DailyCounts
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.local_time import Outlook
from scheduler.core.network.ids import hashes
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.policies.base import Choice, Choose
from scheduler.core.planning.spacing_lp import Solver
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, LONGEST_WAIT

#: The fewest ticks in a ramp, unless that would be over a third of the waking hours.
_MIN_RAMP_TICKS = 12
_UNLIMITED = 2**31 - 1


class Window(NamedTuple):
    """By user, what quiet hours and the daily cap allow at one tick. Times are in ticks from that tick."""

    #: How many prebunks may be scheduled now.
    quota: Longs
    #: The pushes that are left of today's cap.
    left: Longs
    #: If the quota is 0, the ticks until it may next be above 0.
    reopens: Longs
    #: The last tick before quiet hours, and the first tick after them.
    last: Longs
    quiet_end: Longs
    #: How many ticks early this user's evening ends.
    jitter: Longs

    def select(self, users: Ints | Longs | Bools) -> "Window":
        return Window(*(column[users] for column in self))


def window_at(ledger: Ledger, tick: int, users: Ints, counts: DailyCounts, slots: Ints) -> Window:
    """What quiet hours and the cap allow `users` at `tick`. `slots` are their indices in `counts`."""
    settings, zones, length = ledger.settings, ledger.profiles.zones, ledger.settings.tick
    outlooks = np.empty((len(Outlook._fields), len(slots)), np.int64)
    for zone, rows in zones.grouped(users):
        outlooks[:, rows] = np.array(zones.calendar.outlook(zone, tick * length))[:, None]
    day, quiet = outlooks[0], outlooks[3] != 0
    midnight, next_midnight, _, last_quiet_end, quiet_start, quiet_end = -(-outlooks[1:] // length) - tick

    waking = DAY - (settings.quiet_hours.length if settings.quiet_hours else 0)
    ramp = max(min(max(HOUR // length, _MIN_RAMP_TICKS), waking // length // 3), 1)
    jitter = hashes(ledger.network.names.texts(users)).astype(np.int64) * ramp >> 32
    start = last_quiet_end + jitter if settings.quiet_hours else np.full(len(slots), -_UNLIMITED * ramp)
    left = np.full(len(slots), _UNLIMITED)
    if settings.daily_cap is not None:
        today, yesterday = counts.at(slots, day)
        left = settings.daily_cap - today.astype(np.int64)
        # For a user who reached yesterday's cap, the same ramp starts at midnight.
        start = np.where(yesterday >= settings.daily_cap, np.maximum(start, midnight + jitter), start)
    pace = (1 + -start // ramp) * -(-length // HOUR)
    quota = np.where(quiet | (start > 0), 0, np.clip(left, 0, pace))
    reopens = np.where(quiet, quiet_end, np.where(left > 0, np.minimum(start, next_midnight), next_midnight))
    return Window(quota, left, reopens, quiet_start - 1, quiet_end, jitter)


def choose_within(
    choose: Choose,
    window: Window,
    estimates: Estimates,
    loads: CurrentLoads,
    settings: Settings,
    solve: Solver,
) -> Choice:
    """Run the policy `choose`, and keep at most each user's quota of due claims. Quotas must be above 0."""
    firsts, counts = estimates.indptr[:-1], np.diff(estimates.indptr)
    if not len(counts):
        return choose(estimates, loads, settings, solve)
    if settings.quiet_hours:
        due = _due_before_night(lambda moved: choose(moved, loads, settings, solve), window, estimates, loads)
        sleep = np.ones(len(counts), np.int32)  # Ask again next tick: policies do not foresee the night.
    else:
        due, sleep = choose(estimates, loads, settings, solve)
    so_far = np.cumsum(due)
    return Choice(due & (so_far <= np.repeat(so_far[firsts] - due[firsts] + window.quota, counts)), sleep)


def _due_before_night(
    choose: Callable[[Estimates], Choice], window: Window, estimates: Estimates, loads: CurrentLoads
) -> Bools:
    """By (user, claim) pair: whether to send it now, once deadlines in the night are moved before it."""
    firsts, counts = estimates.indptr[:-1], np.diff(estimates.indptr)
    deadline, idle = estimates.wait - 1, np.minimum(loads.idle, LONGEST_WAIT)
    # A policy may count a deadline from `waited` ticks ago, so one that far past the night may fall in it.
    waited = np.minimum(idle, estimates.age).astype(np.int64)
    night_end = np.where(window.quiet_end > window.last + 1, window.quiet_end + waited, 0)
    by_morning = deadline < np.repeat(night_end, counts)
    # The jitter ends the evening early only as far as leaves one tick for each claim due by morning.
    needed = np.add.reduceat(by_morning, firsts, dtype=np.int64)
    last = np.minimum(window.last, np.maximum(window.last - window.jitter, np.maximum(needed - 1, 0)))
    moved = by_morning & (deadline > np.repeat(last, counts))
    # A policy counts a lone claim's deadline from when it began to wait, so add that time back.
    limit = np.repeat(last + waited * (counts == 1), counts)
    wait = np.where(moved, np.minimum(deadline, limit) + 1, estimates.wait).astype(np.int32)
    due = choose(estimates._replace(wait=wait)).due

    overnight = np.add.reduceat(moved, firsts, dtype=np.int64)
    behind = (overnight > 0) & ((overnight - 1) * idle >= last) & ~np.logical_or.reduceat(due, firsts)
    due[(firsts + needed - overnight)[behind]] = True
    return due
