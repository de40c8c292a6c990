import itertools

import numpy as np
import pytest
from ortools.sat.python import cp_model

from replay.optimum import lowest_peaks
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, SECOND

SCALE = 10**7


def lowest(jobs, tick, beta):
    released, due = np.array(jobs, np.int64).T
    return lowest_peaks(1, np.zeros(len(jobs), np.int64), released, due, Settings(tick=tick, beta=beta))[0]


def by_cp_sat(jobs, tick, beta):
    """Assign each job to a tick or to one of the jobs' own instants."""
    instants = set(itertools.chain(*jobs))
    slots = sorted(instants | set(range(0, max(instants), tick)))
    model = cp_model.CpModel()
    peak = model.new_int_var(0, len(jobs) * SCALE, "peak")
    choices = [{t: model.new_bool_var("") for t in slots if first <= t <= last} for first, last in jobs]
    for choice in choices:
        model.add_exactly_one(choice.values())
    for now in slots:
        earlier = [(t, chosen) for choice in choices for t, chosen in choice.items() if t <= now]
        model.add(sum(round(SCALE * beta ** ((now - t) / tick)) * chosen for t, chosen in earlier) <= peak)
    model.minimize(peak)
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    assert solver.solve(model) == cp_model.OPTIMAL
    return solver.objective_value / SCALE


@pytest.mark.parametrize("seed", range(60))
def test_equals_cp_sat(seed):
    rng = np.random.default_rng(seed)
    # A tick of 1 has every instant on a tick; with 3, most fall between ticks.
    tick, beta = (1, 3)[seed % 2], (0.3, 0.5, 0.9)[seed % 3]
    released = rng.integers(0, 6 * tick, rng.integers(2, 7))
    jobs = [(first, first + int(rng.integers(0, 5 * tick))) for first in released.tolist()]
    assert lowest(jobs, tick, beta) == pytest.approx(by_cp_sat(jobs, tick, beta), abs=1e-6)


def test_a_job_waits_so_as_not_to_leave_load_for_a_burst():
    assert lowest([(0, 9), (1, 1), (1, 1)], 1, 0.5) == pytest.approx(2)


def test_years_of_idle_ticks_are_not_walked():
    assert lowest([(0, 3000 * DAY)] * 20, SECOND, 0.9) == pytest.approx(1)


def test_without_a_leak_the_peak_is_the_count():
    assert lowest([(0, 50), (100, 900), (5, 5)], 1, 1.0) == 3


def test_users_are_independent_and_one_without_jobs_has_no_load():
    users, released, due = np.array([[2, 0, 2, 0], [0, 5, 0, 5], [1, 5, 1, 5]])
    peaks = lowest_peaks(3, users, released, due, Settings(tick=1, beta=0.5))
    assert peaks.tolist() == pytest.approx([2, 0, 1.5])
