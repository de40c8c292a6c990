"""Simulated trials in which a prebunk multiplies the chance of sharing by a known number."""

import numpy as np

from replay.effect import effect
from replay.recording import Recording
from scheduler.core.arrays import texts
from scheduler.core.events import Activity
from scheduler.core.network.holdout import held_out
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import HOUR

TRIALS = {
    "even users": {"unevenness": 0.0},
    "uneven users and claims": {},
    "very uneven users": {"unevenness": 1.6},
    "a small holdout": {"holdout": 0.05, "users": 1_500},
    "rare shares": {"chance": 0.015},
    "shares that expose others": {"friends": 2},
}


def trial(seed, truth, *, users=500, claims=30, holdout=0.3, chance=0.1, unevenness=0.9, friends=0):
    """Each claim is posted by an account of its own, and the recording ends with shares still to come.

    Users differ in how many accounts they follow and in how readily they share, and claims in their appeal.
    Each user also follows `friends` others, through whom a claim travels on. Ids, and so the holdout,
    change with the seed.
    """
    rng = np.random.default_rng(seed)
    ids = texts([*(f"{seed}.{n}" for n in range(users)), *(f"poster{n}" for n in range(claims))])

    def uneven(count, sigma):
        return rng.lognormal(-(sigma**2) / 2, sigma, count)

    follows = rng.random((claims, users)) < 0.2 * uneven(users, unevenness)
    chances = np.minimum(chance * np.outer(uneven(claims, 0.6), uneven(users, unevenness)), 1 / max(truth, 1))
    willing = rng.random((claims, users)) < chances * np.where(held_out(ids[:users], holdout), 1, truth)
    followees = rng.integers(users, size=(users, friends))
    posted, delays = rng.uniform(0, 100, (claims, 1)), rng.exponential(5, (claims, users))
    shared = np.full((claims, users), np.inf)
    while True:
        exposed = np.minimum(np.where(follows, posted, np.inf), shared[:, followees].min(2, initial=np.inf))
        before, shared = shared, np.where(willing, exposed + delays, np.inf)
        if (before == shared).all():
            break

    poster, follower = np.nonzero(follows)
    ends = np.append(follower, np.repeat(np.arange(users), friends)), np.append(users + poster, followees)
    claim, user = np.nonzero(shared < 100)
    shares = Activity.of_shares(
        ids.take(np.append(user, users + np.arange(claims))),
        texts(f"c{number}" for number in np.append(claim, np.arange(claims))),
        (np.append(shared[claim, user], posted) * HOUR).astype(np.int64),
    )
    return Recording(LoadedGraph.from_numbers(ids, *ends), [shares.in_recorded_order()], "A simulated trial")


def coverage(design, truth, seeds):
    """The part of the trials whose interval holds the truth, and the geometric mean of their estimates."""
    found = [effect(trial(seed, truth, **design), design.get("holdout", 0.3)) for seed in seeds]
    held = [each.interval is not None and each.interval[0] <= truth <= each.interval[1] for each in found]
    return np.mean(held), np.exp(
        np.mean([np.log(each.relative_risk) for each in found if each.relative_risk])
    )
