"""What an estimator is: it refines the risks and waits that the path weights give, which err high."""

from collections.abc import Sequence

import numpy as np

from scheduler.core.arrays import NO_INTS, Bools, Ints
from scheduler.core.ledger.claims import Claim
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.planning.estimates import Estimates
from scheduler.core.settings import Settings


class Estimator:
    """The default estimator, `hazard`: it takes paths to be independent, so it refines nothing.

    A subclass must estimate for each user from the graph and the sharers alone, or shards would disagree.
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
        """Note edited follows. Returns the slots whose estimates may change though no path weight does."""
        return NO_INTS

    def needs_every_tick(self, estimates: Estimates) -> Bools:
        """By user: whether a wait may shrink without any event, so that no tick may skip the user."""
        return np.zeros(len(estimates.slots), np.bool_)
