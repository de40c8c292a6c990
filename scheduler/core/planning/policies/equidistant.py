"""The paper's Algorithm 3: space a user's prebunks as widely as their estimated exposures allow."""

import numpy as np

from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.policies.base import Choice
from scheduler.core.planning.spacing_lp import Solver
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT

#: A delivery this many ticks away is due now. Exact ties are common, and must not depend on solver rounding.
_TOLERANCE = 1e-6


def choose(estimates: Estimates, loads: CurrentLoads, settings: Settings, solve: Solver) -> Choice:
    idle = np.minimum(loads.idle, LONGEST_WAIT)
    first_at = solve(estimates, idle) - idle

    # The model is memoryless, so a deadline counted from now never comes. With several claims, spacing still
    # makes the first one due, but a lone claim would wait for ever. So a lone claim's deadline counts from
    # its first share, or from the user's last delivery if that is later.
    firsts, lone = estimates.indptr[:-1], np.diff(estimates.indptr) == 1
    deadline = estimates.wait[firsts] - 1
    first_at = np.where(lone, deadline - np.minimum(idle, estimates.age), first_at)

    # A claim at its deadline makes the gap 0, which would send all claims. Send only those at their deadline.
    due = estimates.wait == 1
    due[firsts] |= first_at <= _TOLERANCE

    # The first claim may become a lone one unnoticed, as others decay or are retracted. Wake in time.
    sleep = np.where(lone, first_at, np.minimum(first_at, deadline - idle))
    return Choice(due, np.maximum(sleep, 1).astype(np.int32))
