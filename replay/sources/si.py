"""Discrete SI: each tick, a claim crosses each edge out of a sharer with that edge's probability.

The wait on an edge is geometric and independent of all else, so arrival times are shortest paths under
those waits, and one run of Dijkstra's algorithm is one cascade. Waits are whole ticks, so its queue is
a list per tick.
"""

import math

import numpy as np

from scheduler.core.arrays import Floats, Ints, kernel
from scheduler.core.model import hazards
from scheduler.core.network.loaded_graph import LoadedGraph

#: The arrival tick of a user whom the claim does not reach.
UNREACHED = np.iinfo(np.int32).max


class Simulator:
    """Cascades on one graph. Users are numbered as in the graph, and time is counted in ticks."""

    def __init__(self, graph: LoadedGraph, half_life: float = math.inf) -> None:
        """An edge's probability holds in the tick after a share. Its hazard halves each `half_life` ticks."""
        chances = graph.probability
        if chances is None or np.isnan(chances).any():
            raise ValueError("every edge needs a probability")
        self.graph = graph
        self._hazards = hazards(chances)
        self._fading = math.log(2) / half_life

    def cascade(self, origin: int, ticks: int, rng: np.random.Generator) -> Ints:
        """By user, the tick in which they share, from `origin`'s 0 up to `ticks`, or else `UNREACHED`."""
        graph = self.graph
        arrival = np.full(graph.user_count, UNREACHED, np.int32)
        thresholds = rng.standard_exponential(graph.edge_count, np.float32)
        _spread(
            graph.indptr, graph.followers, self._hazards, thresholds, self._fading, origin, ticks, arrival
        )
        return arrival


@kernel
def _spread(
    indptr: Ints,
    followers: Ints,
    hazard: Floats,
    thresholds: Floats,
    fading: float,
    origin: int,
    ticks: int,
    arrival: Ints,
) -> None:
    """Fill in `arrival`. An edge is crossed once its hazards sum to its threshold."""
    # Each edge queues at most one entry. `latest[tick]` is the newest, and `before` links to the others.
    latest = np.full(ticks + 1, -1, np.int32)
    before = np.empty(len(followers) + 1, np.int32)
    queued = np.empty(len(followers) + 1, np.int32)
    arrival[origin], latest[0], before[0], queued[0] = 0, 0, -1, origin
    entries = 1
    lost = -math.expm1(-fading)
    for now in range(ticks):
        entry = latest[now]
        while entry >= 0:
            user, entry = queued[entry], before[entry]
            if arrival[user] != now:
                continue
            for edge in range(indptr[user], indptr[user + 1]):
                follower = followers[edge]
                wait = float(thresholds[edge] / hazard[edge])
                if fading:
                    wait = -math.log1p(-wait * lost) / fading if wait * lost < 1 else math.inf
                if wait < min(arrival[follower] - 1, ticks) - now:
                    then = now + int(wait) + 1
                    arrival[follower] = then
                    queued[entries], before[entries], latest[then] = follower, latest[then], entries
                    entries += 1
