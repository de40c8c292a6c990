import numpy as np
import pytest
from scipy.optimize import linprog

from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.planning import spacing_lp
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.policies import equidistant
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT

either_solver = pytest.mark.parametrize("solve", [spacing_lp.closed_form, spacing_lp.glop])


def backlog_of(*users):
    slots = np.repeat(np.arange(len(users), dtype=np.int32), [len(waits) for waits in users])
    pairs = np.arange(len(slots), dtype=np.int32)
    return Estimates.of(slots, pairs, np.ones(len(slots), np.float32), np.concatenate(users).astype(np.int32))


def due(waits, idle, solve, age=0):
    standing = CurrentLoads(np.zeros(1), np.zeros(1), np.array([float(idle)]))
    estimates = backlog_of(waits)._replace(age=np.array([age], np.int32))
    return equidistant.choose(estimates, standing, Settings(), solve).due.tolist()


def test_glop_and_the_closed_form_find_the_same_gap():
    rng = np.random.default_rng(0)
    users = [rng.integers(1, rng.choice([3, 40, LONGEST_WAIT]) + 1, rng.integers(1, 60)) for _ in range(500)]
    idle = rng.choice([0, 1, 5, LONGEST_WAIT], 500) * rng.choice([1, rng.random()], 500)
    estimates = backlog_of(*users)
    assert spacing_lp.glop(estimates, idle) == pytest.approx(
        spacing_lp.closed_form(estimates, idle), abs=1e-8
    )


@either_solver
def test_the_gap_is_that_of_the_lp_with_a_time_for_every_claim(solve):
    rng = np.random.default_rng(1)
    for _ in range(60):
        waits, idle = (
            np.sort(rng.integers(1, rng.choice([4, 60]), rng.integers(1, 12))),
            rng.choice([0, 2.5, 500]),
        )
        count = len(waits)
        # The variables are u, t_1 ... t_K, and the rows u + t_(i-1) - t_i <= 0.
        rows = np.column_stack([np.ones(count), np.eye(count, k=-1) - np.eye(count)])
        bounds = [(0, None), *((0, wait - 1) for wait in waits)]
        whole = linprog([-1, *[0] * count], rows, [idle, *[0] * (count - 1)], bounds=bounds)
        assert solve(backlog_of(waits), np.array([idle])) == pytest.approx([whole.x[0]], abs=1e-7)


@either_solver
def test_a_long_idle_user_gets_no_burst(solve):
    assert due([20, 20, 20], 10**9, solve) == [True, False, False]


@either_solver
def test_a_gap_of_zero_sends_only_the_claims_at_their_deadline(solve):
    assert due([1, 1, 30], 5, solve) == [True, True, False]


@either_solver
def test_the_first_claim_goes_when_the_gap_has_passed(solve):
    assert [due([11, 11, 11], idle, solve)[0] for idle in (0, 4.9, 5)] == [False, False, True]


@either_solver
def test_a_lone_claims_deadline_counts_from_its_first_share_or_the_last_delivery(solve):
    assert [due([11], 10**9, solve, age)[0] for age in (0, 9, 10)] == [False, False, True]
    assert [due([11], idle, solve, 500)[0] for idle in (0, 9.9, 10)] == [False, False, True]


def test_a_backlog_is_by_user_then_soonest_then_oldest():
    estimates = backlog_of([7, 2, 7], [3, 1])
    assert (estimates.indptr.tolist(), estimates.claim.tolist()) == ([0, 3, 5], [1, 0, 2, 4, 3])
