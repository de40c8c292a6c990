"""The sparse product behind the `hazard` estimator: lambda_h = x H^h A, for one claim.

H holds each edge's hazard (its rate of spread per tick), A the edges into slots (this shard's guarded users),
and x the sharers. So lambda_h is, by slot, the total weight of the paths with h hops and then a last edge.
Sums run in the order of user ids, so rounding does not depend on sharding or on how the graph was loaded.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bytes, Doubles, Floats, Ints, Longs, inner
from scheduler.core.network.adjacency import Rows
from scheduler.core.network.follows import IdOrder
from scheduler.core.network.scaling import ShareScaling

Bits: TypeAlias = NDArray[np.uint64]

#: Weights are raised to at least this, because estimates divide by them and subnormal arithmetic is slow.
_MIN_WEIGHT = np.float32(1e-30)


class Paths(NamedTuple):
    """The graph and the model as arrays for numba. Valid until the graph is next edited."""

    followers: Rows
    model_hazard: Floats
    audience: Rows
    has_local_follower: Bytes
    order: IdOrder
    #: By path length, the exposures that a unit of weight is expected to bring over all time.
    asymptote: Doubles
    #: The fraction of a share's hazard that is left after one tick.
    retention: float
    scaling: ShareScaling


class Sums(NamedTuple):
    """Scratch space for summing weights into a few cells of a large array. All zero between uses.

    A *cell* is one user or one slot. A *plane* is one row of `values`: sums by slot have a plane for each
    path length, and sums by user have just one. `touched` has a bit for each cell that was added to.
    """

    values: Floats
    touched: Bits

    @classmethod
    def of(cls, planes: int, cells: int) -> "Sums":
        words = cells // 56 + 2
        return cls(np.zeros((planes, 64 * words), np.float32), np.zeros(words, np.uint64))


@inner
def share_weights(paths: Paths, factors: Doubles, ticks: Longs, now: int) -> Floats:
    """The vector x: each share's factor, decayed to the tick `now`."""
    weights = np.empty(len(factors), np.float32)
    for row, factor in enumerate(factors):
        weights[row] = factor * math.pow(paths.retention, float(now - ticks[row]))
    return weights


@inner
def add_paths(
    paths: Paths,
    users: Ints,
    weights: Floats,
    slots: Ints,
    hazard: Floats,
    decay: float,
    by_user: Sums,
    by_slot: Sums,
) -> tuple[Ints, Floats]:
    """Decay a claim's weights by `decay`, add the paths from new shares, and return the slots and weights.

    `hazard` is the (hops, slots) weights so far. `users` are the sharers in id order, with their `weights`.
    """
    for hop in range(len(paths.asymptote)):
        # After the last hop only users with a follower in this shard matter. In a small shard those are few.
        wanted = paths.has_local_follower if hop == len(paths.asymptote) - 1 else paths.has_local_follower[:0]
        users, weights = _propagate(paths, users, weights, wanted, by_user)
        _add_to_followers(paths.audience, users, weights, by_slot.values[hop], by_slot.touched)
    _add_decayed(slots, hazard, np.float32(decay), by_slot)
    return _take_sums(by_slot)


@inner
def exposures_bound(paths: Paths, users: Ints, weights: Floats, by_user: Sums) -> float:
    """Bound any user's expected exposures to these shares, by those of a user who follows everyone."""
    total = 0.0
    for asymptote in paths.asymptote:
        users, weights = _propagate(paths, users, weights, paths.has_local_follower[:0], by_user)
        for weight in weights:
            total += asymptote * weight
    return total


# Indices are unsigned in these loops, so that numba does not test each for a negative value.
@inner
def _propagate(
    paths: Paths, users: Ints, weights: Floats, wanted: Bytes, by_user: Sums
) -> tuple[Ints, Floats]:
    """Multiply by H. Unless the bitmap `wanted` is empty, only the followers in it are returned."""
    start, end, targets, hazards = paths.followers
    sums, touched, rank = by_user.values[0], by_user.touched, paths.order.rank
    spare = np.uint64(len(sums) - 1)  # Unwanted followers are summed into this cell, which avoids a branch.
    for place, user in enumerate(users):
        weight, by_model = weights[place], paths.model_hazard[user]
        for edge in range(np.uint32(start[user]), np.uint32(end[user])):
            follower = np.uint64(targets[edge])
            cell = np.uint64(rank[follower]) if len(rank) else follower
            bit = np.uint64(wanted[follower >> np.uint64(3)] >> (targets[edge] & 7) & 1 if len(wanted) else 1)
            hazard = hazards[edge] if len(hazards) and not math.isnan(hazards[edge]) else by_model
            touched[cell >> np.uint64(6)] |= bit << (cell & np.uint64(63))
            sums[spare - bit * (spare - cell)] += max(weight * hazard, _MIN_WEIGHT)
    reached, values = _take_sums(by_user)
    for place in range(len(reached) if len(rank) else 0):
        reached[place] = paths.order.user[reached[place]]
    return reached, values[0]


@inner
def _add_to_followers(audience: Rows, users: Ints, weights: Floats, sums: Floats, touched: Bits) -> None:
    """Multiply by A. Rows are short and scattered, so all are looked up first, to overlap cache misses."""
    start, end, targets, _ = audience
    firsts, lasts = np.empty(len(users), np.uint32), np.empty(len(users), np.uint32)
    for place, user in enumerate(users):
        firsts[place], lasts[place] = start[user], end[user]
    for place, weight in enumerate(weights):
        for edge in range(firsts[place], lasts[place]):
            cell = np.uint64(targets[edge])
            sums[cell] += weight
            touched[cell >> np.uint64(6)] |= np.uint64(1) << (cell & np.uint64(63))


@inner
def _add_decayed(slots: Ints, hazard: Floats, decay: np.float32, by_slot: Sums) -> None:
    sums, touched = by_slot
    for hop in range(len(sums)):
        for row, slot in enumerate(slots):
            sums[hop, np.uint64(slot)] += max(hazard[hop, row] * decay, _MIN_WEIGHT)
    for slot in slots:
        touched[np.uint64(slot >> 6)] |= np.uint64(1) << np.uint64(slot & 63)


@inner
def _lowest_bit(word: np.uint64) -> np.int64:
    """The index of the lowest set bit: isolate that bit, convert it to a float, and read the exponent."""
    alone = np.float64(word & ~(word - np.uint64(1)))
    return ((alone.view(np.int64) >> 52) & 0x7FF) - 1023


@inner
def _take_sums(dense: Sums) -> tuple[Ints, Floats]:
    """Return the touched cells, ascending, and their (planes, cells) sums, and reset `dense` to zero."""
    sums, touched = dense
    capacity = 0  # Scanning the bits gives sorted cells without a sort, and without a pass over every cell.
    for word in range(len(touched)):
        capacity += 64 * (touched[word] != 0)
    cells, count = np.empty(capacity, np.int32), 0
    for word in range(len(touched)):
        while touched[word]:
            cells[count] = 64 * word + _lowest_bit(touched[word])
            count += 1
            touched[word] &= touched[word] - np.uint64(1)
    values = np.empty((len(sums), count), np.float32)
    for plane in range(len(sums)):
        for row in range(count):
            values[plane, row] = sums[plane, np.uint64(cells[row])]
            sums[plane, np.uint64(cells[row])] = 0
    return cells[:count], values
