"""The paper's linear program (LP) for spacing prebunks, solved by OR-Tools' GLOP or in closed form.

Times are in ticks from now. A user's last delivery was at t_0 = -idle, and their pending claims have
deadlines d_1 <= ... <= d_K, each one tick before the estimated exposure:

    maximise    u
    subject to  t_i - t_(i-1) >= u    for i = 1..K
                t_1 >= 0
                t_i <= d_i

Here t_i is when claim i is sent, and u the least gap. The paper lacks the constraints t_1 - t_0 >= u and
t_1 >= 0, so a long-idle user gets a burst. Only u is unique, so only u is read: t_1 = max(0, t_0 + u).
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from scheduler.core.arrays import Doubles, Ints, kernel
from scheduler.core.planning.estimates import Estimates

#: A solver gives each user's best gap u, from their estimates and their finite idle time in ticks.
Solver: TypeAlias = Callable[[Estimates, Doubles], Doubles]

#: GLOP's presolve, scaling and crash basis are off: these LPs take so few pivots that those do not pay.
_PARAMETERS = "use_preprocessing: false use_scaling: false initial_basis: NONE"


def closed_form(estimates: Estimates, idle: Doubles) -> Doubles:
    """Each user's widest gap u: the minimum over their claims i of (d_i + idle) / i and d_i / (i - 1)."""
    return _closed_form(estimates.indptr, estimates.wait, idle)


def glop(estimates: Estimates, idle: Doubles) -> Doubles:
    """Each user's widest gap u, from one GLOP model that maximises the sum of these independent gaps.

    No optimum is lost by setting the claims after the first exactly u apart. That leaves each user two
    variables, u and t_1. Of the claims with one deadline, only the last then needs a row:

        u - t_1 <= idle        t_1 + (i - 1) u <= d_i
    """
    # Imported here because they are slow to import, and a replay seldom needs them.
    from ortools.linear_solver.python import model_builder_helper as ortools
    from scipy.sparse import csr_matrix

    users, wait, firsts = len(idle), estimates.wait, estimates.indptr[:-1]
    is_last = np.append(wait[1:] != wait[:-1], True)
    is_last[firsts - 1] = True
    pairs = np.flatnonzero(is_last)
    whose = firsts.searchsorted(pairs, "right") - 1

    # The matrix has the t_0 rows before the deadline rows, and the columns of u before those of t_1.
    user, upper_bounds = np.append(np.arange(users), whose), np.append(idle, wait[pairs] - 1.0)
    of_gap = np.append(np.ones(users), pairs - firsts[whose])
    of_first = np.repeat([-1.0, 1.0], [users, len(pairs)])
    factors, columns = np.stack([of_gap, of_first], axis=1), np.stack([user, users + user], axis=1)
    matrix = csr_matrix((factors.ravel(), columns.ravel(), 2 * np.arange(len(upper_bounds) + 1)))

    model: Any = ortools.ModelBuilderHelper()  # Its stubs give the wrong type for an array.
    solver = ortools.ModelSolverHelper("glop")
    objective, lowest = np.repeat([1.0, 0.0], users), np.zeros(2 * users)
    lower_bounds = upper_bounds - np.inf
    model.fill_model_from_sparse_data(lowest, lowest + np.inf, objective, lower_bounds, upper_bounds, matrix)
    model.set_maximize(True)
    solver.set_solver_specific_parameters(_PARAMETERS)
    solver.solve(model)
    if solver.status() != ortools.SolveStatus.OPTIMAL:
        raise RuntimeError(f"GLOP ended with {solver.status()} on the deadlines of {users} users")
    gaps: Doubles = solver.variable_values()[:users]
    return gaps


@kernel
def _closed_form(indptr: Ints, wait: Ints, idle: Doubles) -> Doubles:
    gaps = np.empty(len(idle))
    for user, since in enumerate(idle):
        waits = wait[indptr[user] : indptr[user + 1]]
        gap = waits[0] - 1 + since
        for earlier in range(1, len(waits)):
            deadline = waits[earlier] - 1.0
            gap = min(gap, deadline / earlier, (deadline + since) / (earlier + 1))
        gaps[user] = gap
    return gaps
