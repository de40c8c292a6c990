"""A recording's erasures. Each one ends an *identity*: all that is known of a user until then."""

from collections.abc import Mapping

import numpy as np

from replay.scoring.spans import END
from scheduler.core.arrays import Bools, Ints, Longs, texts
from scheduler.core.events import Change, Erase, Guard
from scheduler.core.network.ids import IdTable


class Erasures:
    """Identities are numbered by user, then by age. Without erasures, they are the users' own numbers."""

    def __init__(self, names: IdTable, changes: Mapping[int, Change]) -> None:
        #: By the id of each user who is ever erased, the steps of their erasures.
        self.steps: dict[str, list[int]] = {}
        restarts: dict[int, int] = {}
        for step, change in changes.items():
            if isinstance(change, Erase):
                self.steps.setdefault(change.user, []).append(step)
            elif isinstance(change, Guard):
                for erasure in self.steps.get(change.user, ()):
                    restarts.setdefault(erasure, step)
        erased = zip(names.find(texts(self.steps)).tolist(), self.steps.values(), strict=True)
        rows = sorted((user, step, restarts.get(step, END)) for user, steps in erased for step in steps)
        # The last row serves a search that finds no erasure, on either side.
        self._users, self._steps, self._restarts = np.array([*rows, (END, END, END)], np.int64).T
        self._keys = self._users << 32 | self._steps
        #: By identity, its user.
        self.user_of = np.sort(np.concatenate([np.arange(len(names)), self._users[:-1]])).astype(np.int32)
        #: By user, whether they are erased at any time.
        self.ever: Bools = np.bincount(self._users[:-1], minlength=len(names)) > 0

    def identities(self, users: Ints, steps: Ints) -> Ints:
        """Who each user is just before that step."""
        return users + self._next_row(users, steps).astype(np.int32) if self.steps else users

    def next_after(self, users: Ints, steps: Ints) -> Ints:
        """The step of each user's first erasure from that step on, or `END`."""
        rows = self._next_row(users, steps)
        return np.where(self._users[rows] == users, self._steps[rows], END).astype(np.int32)

    def is_erased(self, users: Ints, steps: Ints) -> Bools:
        """Whether each step falls after an erasure of the user, and before a guard starts them afresh."""
        rows = self._next_row(users, steps) - 1
        return np.asarray((self._users[rows] == users) & (steps < self._restarts[rows]))

    def _next_row(self, users: Ints, steps: Ints) -> Longs:
        return np.asarray(self._keys.searchsorted((users.astype(np.int64) << 32) + steps))
