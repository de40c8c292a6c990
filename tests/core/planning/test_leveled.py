import math

import numpy as np
import pytest

from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.planning import spacing_lp
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.policies import leveled
from scheduler.core.planning.policies.base import UNTIL_WOKEN, Choice
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT

Pairs = list[tuple[float, int]]


def choose(users: list[tuple[Pairs, float, float]], beta: float = 0.9) -> Choice:
    """From each user's (risk, wait) pairs, soonest first, and their load and peak."""
    pairs = np.array([pair for own, _, _ in users for pair in own])
    estimates = Estimates(
        np.arange(len(users), dtype=np.int32),
        np.cumsum([0, *(len(own) for own, _, _ in users)], dtype=np.int32),
        np.arange(len(pairs), dtype=np.int32),
        pairs[:, 0].astype(np.float32),
        pairs[:, 1].astype(np.int32),
    )
    loads, peaks = (np.array([user[column] for user in users], np.float64) for column in (1, 2))
    standing = CurrentLoads(loads, peaks, np.ones(len(users)))
    return leveled.choose(estimates, standing, Settings(beta=beta), spacing_lp.closed_form)


def random_users(seed: int) -> list[tuple[Pairs, float, float]]:
    rng = np.random.default_rng(seed)
    users = []
    for count in rng.integers(1, 30, 100):
        waits = np.sort(rng.integers(1, rng.choice([4, 60, LONGEST_WAIT]), count))
        load = rng.exponential(6)
        pairs = list(zip(rng.random(count, np.float32).tolist(), waits.tolist(), strict=True))
        users.append((pairs, load, load + rng.exponential(2)))
    return users


def pseudocode(pairs: Pairs, load: float, peak: float, beta: float) -> list[bool]:
    leak = -math.log(beta)
    pressure = sum(risk**2 / (1 + 10 * leak * math.sqrt(wait)) for risk, wait in pairs)
    level = max(1 + 3.4 * math.sqrt(pressure) / (1 + 3.4 * leak), 0.3 + 0.8 * peak)
    left = list(range(len(pairs)))
    while left and load + 1 <= level:
        left.remove(max(left, key=lambda pair: pairs[pair][0] / pairs[pair][1]))
        load += 1
    return [pair not in left for pair in range(len(pairs))]


@pytest.mark.parametrize("beta", [0.1, 0.5, 0.9, 1.0])
def test_it_does_what_its_pseudocode_says_for_each_user_alone(beta: float) -> None:
    users = random_users(0)
    due = choose(users, beta).due
    assert due.tolist() == [sent for user in users for sent in pseudocode(*user, beta)]
    assert 0 < due.sum() < len(due)


@pytest.mark.parametrize("beta", [0.8, 0.9, 0.99])
def test_a_rest_ends_on_the_first_tick_with_room(beta: float) -> None:
    rested = 0
    for pairs, load, peak in random_users(1):
        (rest,) = choose([(pairs, load, peak)], beta).sleep
        if rest > 1:
            rested += 1
            assert not choose([(pairs, load * beta ** (rest - 1), peak)], beta).due.any()
            assert choose([(pairs, load * beta ** (rest + 1), peak)], beta).due.any()
    assert rested > 5


def test_a_load_that_never_leaks_rests_until_news() -> None:
    assert choose([([(0.5, 10)], 20.0, 20.0)], beta=1.0).sleep.tolist() == [UNTIL_WOKEN]


def test_an_idle_user_gets_a_lone_claim_at_once_and_a_busy_one_does_not() -> None:
    assert choose([([(0.4, 500)], 0.0, 0.0), ([(0.4, 500)], 1.0, 1.0)]).due.tolist() == [True, False]


def test_an_old_peak_leaves_room_but_is_not_reached_again() -> None:
    sent = int(choose([([(0.4, 500)] * 20, 1.0, 10.0)]).due.sum())
    assert 5 <= sent < 9


def test_a_likely_claim_goes_before_an_unlikely_one_that_is_due_as_soon() -> None:
    assert choose([([(0.35, 100), (0.9, 100)], 0.0, 0.0)]).due.tolist() == [False, True]
