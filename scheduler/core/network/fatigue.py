"""The more often a user has shared, the less each of their shares moves their followers."""

import numpy as np

from scheduler.core.arrays import Floats, Ints, Texts, texts
from scheduler.core.model import Model, PastShares
from scheduler.core.network.ids import IdTable


class ShareCounts:
    def __init__(self, past: PastShares) -> None:
        self._names = IdTable(texts(user for user, _ in past))
        #: The last is for `UNKNOWN`.
        self._counts = np.array([*(count for _, count in past), 0], np.int32)

    def of(self, ids: Texts) -> Ints:
        return self._counts[self._names.find(ids)]


class Fatigue:
    def __init__(self, model: Model) -> None:
        self._counts, self._exponent = ShareCounts(model.past_shares), model.fatigue

    def factors(self, ids: Texts) -> Floats:
        """For the hazard of the edges from each of these users."""
        # Python's `pow`, once for each count: numpy's may round differently at another place in an array.
        counts, places = np.unique(self._counts.of(ids), return_inverse=True)
        return np.array([(1 + count) ** -self._exponent for count in counts.tolist()], np.float32)[places]
