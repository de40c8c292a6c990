"""The base class of estimators, which refine the rough risk and wait of each (user, claim) pair.

*Risk* is the chance of exposure, *wait* a low quantile of the ticks until it, and a *slot* a user's index.
"""

from collections.abc import Sequence

import numpy as np

from scheduler.core.arrays import NO_INTS, Bools, Ints
from scheduler.core.ledger.claims import Claim
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.planning.estimates import Estimates
from scheduler.core.settings import Settings


class Estimator:
    """Both the base class of all estimators and the default one, `hazard`, which keeps the rough estimates.

    Rough risks err high, as they take paths to be independent. A subclass overrides `refine` to do better.
    It must use only the graph and the sharers for each user's estimate, or shards would disagree.
    """

    #: `refine` is shown the pairs whose rough risk is at least this fraction of `min_risk`.
    prefilter = 1.0
    #: Whether `refine` may run in several threads at once.
    thread_safe = True

    def __init__(self, network: LiveGraph, settings: Settings) -> None:
        self._network, self._settings = network, settings

    def refine(
        self, rough: Estimates, claims: Sequence[Claim | None], tick: int, min_risk: float
    ) -> Estimates:
        """Re-estimate the pairs, and drop any under `min_risk`. `rough.claim` indexes `claims`."""
        return rough

    def invalidate_edges(self, users: Ints, followees: Ints) -> Ints:
        """Called on edited follows. Returns the slots whose estimates may change though no rough one does."""
        return NO_INTS

    def needs_every_tick(self, estimates: Estimates) -> Bools:
        """By user: whether a wait may shrink without any event, so that no tick may skip the user."""
        return np.zeros(len(estimates.slots), np.bool_)
