"""The estimators, by name. Each is a file with an `Estimator`, and a line here. May import `paths`."""

from collections.abc import Callable

from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.planning.estimators import base, hazard, monte_carlo
from scheduler.core.settings import Settings

ESTIMATORS: dict[str, Callable[[LiveGraph, Settings], base.Estimator]] = {
    "hazard": hazard.Hazard,
    "monte-carlo": monte_carlo.MonteCarlo,
}
