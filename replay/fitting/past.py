"""How many of a recording's claims each user shared: a model's `past_shares`."""

from typing import NamedTuple

import numpy as np

from replay.scoring.history import History
from scheduler.core.arrays import NO_INTS
from scheduler.core.model import PastShares

#: A model lists no more users than this. The others count as having shared nothing.
MOST_LISTED = 100_000


class Past(NamedTuple):
    #: As it is for claims that are still to come.
    later: PastShares
    #: As it is for the recording's own claims, each of which must not count towards itself.
    own: PastShares

    @classmethod
    def of(cls, history: History) -> "Past":
        counts = np.bincount(np.concatenate([NO_INTS, *(life.sharers.users for life in history.lives)]))
        unlisted = np.sort(counts)[-MOST_LISTED - 1] if len(counts) > MOST_LISTED else 0

        def listed(less: int) -> PastShares:
            users = np.flatnonzero(counts - less > unlisted)
            return tuple(
                sorted(zip(history.names.strings(users), (counts[users] - less).tolist(), strict=True))
            )

        return cls(listed(0), listed(1))
