"""The opt-outs and erasures that a scan has found in the input, and that have not been applied yet."""

import numpy as np

from scheduler.core.arrays import Bools, Ints, Texts, texts, with_room
from scheduler.core.events import UNGUARD, Activity, Erase, Step
from scheduler.core.network.ids import UNKNOWN, IdTable


class IdCounts:
    """A multiset of ids, with no Python object for each."""

    def __init__(self) -> None:
        self._ids = IdTable(texts(()))
        self._counts: Ints = np.zeros(1, np.int32)

    def add(self, ids: Texts, change: int) -> None:
        if len(ids):
            if change > 0:
                self._ids.add(ids.filter(self._ids.find(ids) == UNKNOWN).unique())
                self._counts = with_room(self._counts, len(self._ids))
            numbers = self._ids.find(ids)
            np.add.at(self._counts, numbers[numbers != UNKNOWN], np.int32(change))

    def contains(self, names: IdTable, users: Ints) -> Bools:
        if not len(self._ids):
            return np.zeros(len(users), np.bool_)
        numbers = self._ids.find(names.texts(users))
        return np.asarray((numbers != UNKNOWN) & (self._counts[numbers] > 0))


class StopsAhead:
    def __init__(self) -> None:
        #: An erasure counts as both.
        self.opt_outs, self.erasures = IdCounts(), IdCounts()

    def found(self, step: Step) -> None:
        self._count(step, 1)

    def applied(self, step: Step) -> None:
        self._count(step, -1)

    def _count(self, step: Step, change: int) -> None:
        if isinstance(step, Activity):
            self.opt_outs.add(step.users.filter(step.kinds == UNGUARD), change)
        elif isinstance(step, Erase):
            self.opt_outs.add(texts([step.user]), change)
            self.erasures.add(texts([step.user]), change)
