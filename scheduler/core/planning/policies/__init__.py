"""The policies, by name. To add one that schedules, write a file with a `choose` function and list it here.

A policy sees only `Estimates` and users' loads (recent prebunks), never the graph, ledger or estimator.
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
