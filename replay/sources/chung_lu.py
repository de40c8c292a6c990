"""Scale-free follow graphs in which users i and j are linked with chance w_i w_j / sum(w).

User `i` has the id `str(i)` and the weight `weights[i]`, which must not rise with `i`.
"""

import math

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import Doubles, Floats, Ints, Longs, Texts, distinct, ranges
from scheduler.core.errors import InputError
from scheduler.core.network.loaded_graph import LoadedGraph

#: The paper drops the edges less likely than this.
PRUNED_BELOW = 5e-4
#: The most links in a simulated graph. Building that many takes several gigabytes.
_MAX_LINKS = 100_000_000


def power_law(users: int, scale: float, gamma: float) -> Doubles:
    """The paper's weights, w_i = C i^(-1 / (gamma - 1)), with `scale` for C."""
    if not gamma > 1:
        raise InputError(f"gamma must be above 1, not {gamma}")
    return scale * np.arange(1, users + 1, dtype=np.float64) ** (-1 / (gamma - 1))


def scale_for(users: int, mean_degree: float, gamma: float) -> float:
    """The C at which the mean weight is `mean_degree`."""
    return mean_degree / float(power_law(users, 1, gamma).mean())


def sampled(weights: Doubles, probability: float, rng: np.random.Generator) -> LoadedGraph:
    """Draw each mutual link independently, in time proportional to their number.

    Pairs with a chance p of a half or more are few, and each is decided by a draw of its own. Any other is
    proposed a Poisson number of times with mean p ln 4, so at least once with a chance of p or more, and a
    proposed pair is kept with the chance that makes the total exactly p.
    """
    users, total = len(weights), weights.sum()
    _check_size(total / 2)
    left, right = _pairs_from(weights, 0.5)
    kept = rng.random(len(left)) < weights[left] * weights[right] / total

    proposals = rng.choice(users, (2, rng.poisson(total * math.log(4) / 2)), p=weights / total)
    low, high = np.divmod(distinct(proposals.min(axis=0) * users + proposals.max(axis=0)), users)
    chance = weights[low] * weights[high] / total
    proposed = -np.expm1(-chance * math.log(4))
    thinned = (low != high) & (high >= _partner_counts(weights, 0.5)[low])
    thinned &= rng.random(len(low)) * proposed < chance

    left, right = np.concatenate([left[kept], low[thinned]]), np.concatenate([right[kept], high[thinned]])
    return _mutual(users, left, right, np.full(len(left), probability, np.float32))


def as_printed(weights: Doubles) -> LoadedGraph:
    """The paper's graph: every likely enough pair is linked, and its chance is the edge's probability."""
    left, right = _pairs_from(weights, PRUNED_BELOW)
    chance = np.minimum(weights[left] * weights[right] / weights.sum(), 1)
    return _mutual(len(weights), left, right, chance.astype(np.float32))


def directed(weights: Doubles, edges: int, probability: float, rng: np.random.Generator) -> LoadedGraph:
    """Exactly `edges` one-way follows, with both ends drawn in proportion to weight."""
    users = len(weights)
    if 4 * edges > users * (users - 1):
        raise InputError(f"{users:,} users are too few for {edges:,} follows")
    _check_size(edges)
    keys = np.zeros(0, np.int64)
    while (missing := edges - len(keys)) > 0:
        # A multinomial draw, shuffled, is many times faster than a search for each end.
        ends = [np.repeat(np.arange(users), rng.multinomial(missing, weights / weights.sum())) for _ in "ab"]
        rng.shuffle(ends[1])
        keys = distinct(np.concatenate([keys, (ends[0] * users + ends[1])[ends[0] != ends[1]]]))
    follower, followee = (end.astype(np.int32) for end in np.divmod(keys, users))
    return LoadedGraph.from_numbers(_ids(users), follower, followee, np.full(edges, probability, np.float32))


def _check_size(links: float) -> None:
    if links > _MAX_LINKS:
        raise InputError(f"a simulated graph has {_MAX_LINKS:,} links at most: use fewer users or followers")


def _partner_counts(weights: Doubles, least: float) -> Longs:
    """By user, how many users (the heaviest) they link to with a chance of `least` or more."""
    lightest: Doubles = least * weights.sum() / weights
    return np.searchsorted(-weights, -lightest, side="right")


def _pairs_from(weights: Doubles, least: float) -> tuple[Longs, Longs]:
    """Every pair i < j whose chance is `least` or more."""
    users = np.arange(len(weights))
    counts = np.maximum(_partner_counts(weights, least) - users - 1, 0)
    _check_size(counts.sum())
    return np.repeat(users, counts), ranges(users + 1, counts)


def _mutual(users: int, left: Longs, right: Longs, probability: Floats) -> LoadedGraph:
    follower: Ints = np.concatenate([left, right]).astype(np.int32)
    followee: Ints = np.concatenate([right, left]).astype(np.int32)
    return LoadedGraph.from_numbers(_ids(users), follower, followee, np.tile(probability, 2))


def _ids(users: int) -> Texts:
    return pa.array(np.arange(users)).cast(pa.string())
