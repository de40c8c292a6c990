"""The default estimator: paths are taken to be independent, so their weights are the whole estimate."""

from collections.abc import Sequence

import numpy as np

from scheduler.core.arrays import NO_INTS, Bools, Ints
from scheduler.core.ledger.claims import Claim
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.planning.estimates import Estimates
from scheduler.core.settings import Settings


class Hazard:
    screen, thread_safe = 1.0, True

    def __init__(self, network: LiveGraph, settings: Settings) -> None:
        pass

    def refine(
        self, rough: Estimates, claims: Sequence[Claim | None], tick: int, min_risk: float
    ) -> Estimates:
        return rough

    def disturbed_by(self, users: Ints, followees: Ints) -> Ints:
        return NO_INTS

    def unsteady(self, estimates: Estimates) -> Bools:
        return np.zeros(len(estimates.slots), np.bool_)
