"""The policies, by name. One that schedules is a file with a `choose` function, and a line here.

A policy sees `Estimates` and loads. It never imports the graph, the ledger itself or an estimator.
"""

from scheduler.core.planning.policies import equidistant, leveled
from scheduler.core.planning.policies.base import Policy

POLICIES = {
    # The paper's Algorithms 1, 2 and 3.
    "early": Policy(on_reach=True),
    "delayed": Policy(),
    "equidistant": Policy(choose=equidistant.choose, solves=True),
    "leveled": Policy(choose=leveled.choose),
}
