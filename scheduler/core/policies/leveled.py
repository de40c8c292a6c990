"""Work on the load itself: deliver the riskiest claims while the load is under a level."""

import numpy as np

from scheduler.core.arrays import Bools, Doubles, Floats, Ints, kernel
from scheduler.core.backlog import Backlog
from scheduler.core.load import Standing
from scheduler.core.policies.base import Choice
from scheduler.core.settings import Settings
from scheduler.core.spacing import Solver


def choose(backlog: Backlog, standing: Standing, settings: Settings, solve: Solver) -> Choice:
    due = _choose(backlog.indptr, backlog.risk, standing.load, standing.peak)
    return Choice(due, np.ones(len(backlog.slots), np.int32))


@kernel
def _choose(indptr: Ints, risk: Floats, load: Doubles, peak: Doubles) -> Bools:
    due = np.zeros(len(risk), np.bool_)
    for user in range(len(load)):
        if load[user] + 1 <= max(peak[user], 1.25):
            due[indptr[user] + np.argmax(risk[indptr[user] : indptr[user + 1]])] = True
    return due
