"""The estimators, by name. A new one is a file with a subclass of `Estimator`, and an entry here."""

from scheduler.core.planning.estimators.base import Estimator
from scheduler.core.planning.estimators.monte_carlo import MonteCarlo

ESTIMATORS: dict[str, type[Estimator]] = {"hazard": Estimator, "monte-carlo": MonteCarlo}
