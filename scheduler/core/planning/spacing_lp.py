"""The paper's spacing LP, by GLOP and in closed form.

Times are in ticks from now. A user's last delivery was at t_0 = -idle, and their pending claims have
deadlines d_1 <= ... <= d_K, each one tick before the estimated exposure:

    maximise    u
    subject to  t_i - t_(i-1) >= u    for i = 1..K
                t_1 >= 0
                t_i <= d_i

The paper has neither the row from t_0 nor t_1 >= 0; without them a long-idle user gets a burst. Only u
is unique, so times are never read off the solver: t_1 = max(0, t_0 + u), and the rest follow u apart.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from scheduler.core.arrays import Doubles, Ints, kernel
from scheduler.core.planning.estimates import Estimates

#: Gives each user's u, from their estimates and the ticks that they have been idle, which must be finite.
Solver: TypeAlias = Callable[[Estimates, Doubles], Doubles]


def closed_form(estimates: Estimates, idle: Doubles) -> Doubles:
    """Claim i has i gaps between t_0 and its deadline, and i - 1 between now and its deadline."""
    return _closed_form(estimates.indptr, estimates.wait, idle)


def glop(estimates: Estimates, idle: Doubles) -> Doubles:
    deadlines = np.split(estimates.wait - 1, estimates.indptr[1:-1])
    return np.array([_glop(deadlines[user].tolist(), since) for user, since in enumerate(idle.tolist())])


@kernel
def _closed_form(indptr: Ints, wait: Ints, idle: Doubles) -> Doubles:
    gaps = np.empty(len(idle))
    for user in range(len(idle)):
        waits, since = wait[indptr[user] : indptr[user + 1]], idle[user]
        gap = waits[0] - 1 + since
        for before in range(1, len(waits)):
            deadline = waits[before] - 1
            if deadline < gap * before or deadline + since < gap * (before + 1):  # Division is slow.
                gap = min(gap, deadline / before, (deadline + since) / (before + 1))
        gaps[user] = gap
    return gaps


def _glop(deadlines: list[int], idle: float) -> float:
    from ortools.linear_solver import pywraplp  # A replay seldom needs it, and it is slow to import.

    solver = pywraplp.Solver.CreateSolver("GLOP")
    gap = solver.NumVar(0, solver.infinity(), "u")
    previous = solver.NumVar(-idle, -idle, "t0")
    for deadline in deadlines:
        time = solver.NumVar(0, deadline, "")
        row = solver.Constraint(0, solver.infinity())
        row.SetCoefficient(time, 1)
        row.SetCoefficient(previous, -1)
        row.SetCoefficient(gap, -1)
        previous = time
    solver.Objective().SetCoefficient(gap, 1)
    solver.Objective().SetMaximization()
    if (status := solver.Solve()) != solver.OPTIMAL:
        raise RuntimeError(f"GLOP ended with status {status} on deadlines {deadlines}, idle {idle}")
    return float(gap.solution_value())
