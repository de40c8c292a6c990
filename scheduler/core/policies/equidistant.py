"""The paper's Algorithm 3: space a user's prebunks as widely as their deadlines allow."""

import numpy as np

from scheduler.core.backlog import LONGEST_WAIT, Backlog
from scheduler.core.load import Standing
from scheduler.core.policies.base import UNTIL_NEWS, Choice
from scheduler.core.settings import Settings
from scheduler.core.spacing import Solver

#: In ticks. Exact ties are common, and must not hang on a solver's last digit.
_TOLERANCE = 1e-6


def choose(backlog: Backlog, standing: Standing, settings: Settings, solve: Solver) -> Choice:
    idle = np.minimum(standing.idle, LONGEST_WAIT)
    first_at = solve(backlog, idle) - idle

    # With a gap of 0 every t_i is now, but only the claims at their deadline need to be.
    due = backlog.wait == 1
    due[backlog.indptr[:-1]] |= first_at <= _TOLERANCE

    # A lone claim waits for its deadline, and only a new share can bring that nearer.
    lone = np.diff(backlog.indptr) == 1
    return Choice(due, np.where(lone, UNTIL_NEWS, np.maximum(first_at, 1)).astype(np.int32))
