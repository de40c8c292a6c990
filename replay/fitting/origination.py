"""Who starts claims, and how often: the paper's q_i."""

from typing import NamedTuple

import numpy as np

from replay.scoring.history import History
from scheduler.core.arrays import Doubles, Texts


class Origination(NamedTuple):
    """The users who started a claim, the most frequent first. Everyone else's rate is 0."""

    users: Texts
    #: Claims a tick, over the ticks from the first start to the last.
    rates: Doubles
    #: The part of all users who rank higher by followers.
    standing: Doubles

    @classmethod
    def of(cls, history: History, tick: int) -> "Origination":
        # A claim that is forgotten and shared again has not started again.
        firsts = {life.claim: life for life in reversed(history.lives)}.values()
        origins = [life.sharers.users[life.sharers.since.argmin()] for life in firsts]
        ticks = [-(-life.born // tick) for life in firsts]
        users, counts = np.unique(origins, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        followers = np.diff(history.follows.indptr)
        ranks = np.argsort(np.argsort(-followers, kind="stable"))
        return cls(
            history.names.texts(users[order]),
            counts[order] / (max(ticks) - min(ticks) + 1),
            ranks[users[order]] / len(followers),
        )

    @property
    def rate(self) -> float:
        return float(self.rates.sum())


def by_rank(rates: Doubles, standing: Doubles, user_count: int) -> Doubles:
    """Origination rates carried over to a graph of another size, best-connected user first."""
    return np.bincount((standing * user_count).astype(np.int64), rates, user_count).astype(np.float64)
