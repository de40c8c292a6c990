"""Fits any policy into a user's waking hours and daily cap.

    Evening   A claim that would fall due in the night is shown to the policy as due before it. If the
              policy is too slow to send all such claims by then, one more goes.
    Night     Nothing is scheduled, nor for the rest of a day whose cap is used up.
    Morning   A user gets one prebunk a tick at most for one *ramp*, two for the next, and so on.

A ramp is about an hour. Each user's evening ends early, and their morning starts late, by a part of it that
follows from their id. Otherwise everyone in a zone would be sent something at the same two ticks.
A tick of several hours counts as that many in the morning, and a night that holds no tick needs no evening.
"""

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

#: A ramp is longer if an hour has fewer ticks than this, but never over a third of the waking hours.
_LEAST_RAMP = 12
_ANY_NUMBER = 2**31 - 1


class Window(NamedTuple):
    """By user, at one tick. Times are in ticks from it."""

    #: How many prebunks may be scheduled now; and if none, when to ask again.
    room: Longs
    opens: Longs
    #: With quiet hours: the last tick before them, how much sooner this user should be done, and the first
    #: tick after them.
    last: Longs
    sooner: Longs
    dawn: Longs

    def some(self, users: Ints | Longs | Bools) -> "Window":
        return Window(*(column[users] for column in self))


def window_at(ledger: Ledger, tick: int, users: Ints, counts: DailyCounts, slots: Ints) -> Window:
    """`slots` are the users' places in `counts`."""
    settings, zones, length = ledger.settings, ledger.profiles.zones, ledger.settings.tick
    outlooks = np.empty((len(Outlook._fields), len(slots)), np.int64)
    for zone, rows in zones.by_zone(users):
        outlooks[:, rows] = np.array(zones.calendar.outlook(zone, tick * length))[:, None]
    day, quiet = outlooks[0], outlooks[3] != 0
    midnight, next_midnight, _, morning, dusk, dawn = -(-outlooks[1:] // length) - tick

    waking = DAY - (settings.quiet_hours.length if settings.quiet_hours else 0)
    ramp = max(min(max(HOUR // length, _LEAST_RAMP), waking // length // 3), 1)
    turn = hashes(ledger.network.names.texts(users)).astype(np.int64) * ramp >> 32
    start = morning + turn if settings.quiet_hours else np.full(len(slots), -_ANY_NUMBER * ramp)
    left = np.full(len(slots), _ANY_NUMBER)
    if settings.daily_cap is not None:
        today, yesterday = counts.at(slots, day)
        left = settings.daily_cap - today.astype(np.int64)
        # For whoever ran into yesterday's cap, midnight is a morning too.
        start = np.where(yesterday >= settings.daily_cap, np.maximum(start, midnight + turn), start)
    pace = (1 + -start // ramp) * -(-length // HOUR)
    room = np.where(quiet | (start > 0), 0, np.clip(left, 0, pace))
    opens = np.where(quiet, dawn, np.where(left > 0, np.minimum(start, next_midnight), next_midnight))
    return Window(room, opens, dusk - 1, turn, dawn)


def choose_within(
    choose: Choose,
    window: Window,
    estimates: Estimates,
    loads: CurrentLoads,
    settings: Settings,
    solve: Solver,
) -> Choice:
    """The policy's choice for users who have room."""
    firsts, counts = estimates.indptr[:-1], np.diff(estimates.indptr)
    if not len(counts):
        return choose(estimates, loads, settings, solve)
    if settings.quiet_hours:
        due = _before_the_night(choose, window, estimates, loads, settings, solve)
        sleep = np.ones(len(counts), np.int32)  # The night comes nearer, which no policy's rest allows for.
    else:
        due, sleep = choose(estimates, loads, settings, solve)
    so_far = np.cumsum(due)
    return Choice(due & (so_far <= np.repeat(so_far[firsts] - due[firsts] + window.room, counts)), sleep)


def _before_the_night(
    choose: Choose,
    window: Window,
    estimates: Estimates,
    loads: CurrentLoads,
    settings: Settings,
    solve: Solver,
) -> Bools:
    firsts, counts = estimates.indptr[:-1], np.diff(estimates.indptr)
    deadline, idle = estimates.wait - 1, np.minimum(loads.idle, LONGEST_WAIT)
    # A claim may fall due as soon as its deadline, counted from when it began to wait, has passed.
    waited = np.minimum(idle, estimates.age).astype(np.int64)
    by_dawn = deadline < np.repeat(np.where(window.dawn > window.last + 1, window.dawn + waited, 0), counts)
    # The evening ends early only as far as that leaves a tick for each claim.
    needed = np.add.reduceat(by_dawn, firsts, dtype=np.int64)
    last = np.minimum(window.last, np.maximum(window.last - window.sooner, np.maximum(needed - 1, 0)))
    moved = by_dawn & (deadline > np.repeat(last, counts))
    # A lone claim's deadline is read as counting from then.
    limit = np.repeat(last + waited * (counts == 1), counts)
    wait = np.where(moved, np.minimum(deadline, limit) + 1, estimates.wait).astype(np.int32)
    due = choose(estimates._replace(wait=wait), loads, settings, solve).due

    overnight = np.add.reduceat(moved, firsts, dtype=np.int64)
    behind = (overnight > 0) & ((overnight - 1) * idle >= last) & ~np.logical_or.reduceat(due, firsts)
    due[(firsts + needed - overnight)[behind]] = True
    return due
