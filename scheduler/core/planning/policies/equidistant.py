"""The paper's Algorithm 3: space a user's prebunks as widely as their deadlines allow."""

import numpy as np

from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.policies.base import UNTIL_NEWS, Choice
from scheduler.core.planning.spacing_lp import Solver
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT

#: In ticks. Exact ties are common, and must not hang on a solver's last digit.
_TOLERANCE = 1e-6


def choose(estimates: Estimates, standing: CurrentLoads, settings: Settings, solve: Solver) -> Choice:
    idle = np.minimum(standing.idle, LONGEST_WAIT)
    first_at = solve(estimates, idle) - idle

    # With a gap of 0 every t_i is now, but only the claims at their deadline need to be.
    due = estimates.wait == 1
    due[estimates.indptr[:-1]] |= first_at <= _TOLERANCE

    # A lone claim waits for its deadline, and only a new share can bring that nearer.
    lone = np.diff(estimates.indptr) == 1
    return Choice(due, np.where(lone, UNTIL_NEWS, np.maximum(first_at, 1)).astype(np.int32))
