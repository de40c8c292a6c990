"""The sparse product behind the `hazard` estimator: lambda_h = x H^h A, for one claim.

H holds each edge's hazard, A the edges into guarded users, and x the sharers. Every sum runs over users in
the order of their ids, so a slot gets the same bits whichever other slots share its engine, and whether its
edges came from a file or from events.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bytes, Doubles, Floats, Ints, Longs, inner
from scheduler.core.emphasis import Emphasis
from scheduler.core.network.adjacency import Rows
from scheduler.core.network.follows import IdOrder

Bits: TypeAlias = NDArray[np.uint64]

#: No weight falls below this: it could not be divided by, and subnormal arithmetic is slow.
_TRACE = np.float32(1e-30)


class Paths(NamedTuple):
    """The graph and the model as kernels read them. Good until the graph is next edited."""

    followers: Rows
    model_hazard: Floats
    audience: Rows
    has_local_follower: Bytes
    order: IdOrder
    #: As in `Curves`.
    ever: Doubles
    retention: float
    emphasis: Emphasis


class Sums(NamedTuple):
    """Dense sums at [plane, cell], and a bit for each cell that was touched. All zero between calls.

    Reading the bits back gives a sorted result without a sort, and without a pass over every cell.
    """

    values: Floats
    touched: Bits

    @classmethod
    def of(cls, planes: int, cells: int) -> "Sums":
        words = cells // 56 + 2
        return cls(np.zeros((planes, 64 * words), np.float32), np.zeros(words, np.uint64))


@inner
def share_weights(paths: Paths, factors: Doubles, ticks: Longs, now: int) -> Floats:
    """x: how much of each share is left at the tick `now`."""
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
    kept: float,
    by_user: Sums,
    by_slot: Sums,
) -> tuple[Ints, Floats]:
    """`kept` times a claim's `slots` and their `hazard` at [h - 1, row], plus what these shares add.

    `users` are in the order of their ids.
    """
    for hop in range(len(paths.ever)):
        # After the last hop only the users with an audience matter. In a small shard those are few.
        wanted = paths.has_local_follower if hop == len(paths.ever) - 1 else paths.has_local_follower[:0]
        users, weights = _cross(paths, users, weights, wanted, by_user)
        _tell(paths.audience, users, weights, by_slot.values[hop], by_slot.touched)
    _pour(slots, hazard, np.float32(kept), by_slot)
    return _drain(by_slot)


@inner
def most_exposures(paths: Paths, users: Ints, weights: Floats, by_user: Sums) -> float:
    """What these shares would bring a user who followed everyone. It costs the product without A."""
    total = 0.0
    for ever in paths.ever:
        users, weights = _cross(paths, users, weights, paths.has_local_follower[:0], by_user)
        for weight in weights:
            total += ever * weight
    return total


# Indices are made unsigned in these loops, which spares each a test for counting from the end.
@inner
def _cross(paths: Paths, users: Ints, weights: Floats, wanted: Bytes, by_user: Sums) -> tuple[Ints, Floats]:
    """Times H. A follower whose bit is not in `wanted` goes to a spare cell: faster than a branch."""
    start, end, targets, own = paths.followers
    sums, touched, rank = by_user.values[0], by_user.touched, paths.order.rank
    spare = np.uint64(len(sums) - 1)
    for place, user in enumerate(users):
        weight, by_model = weights[place], paths.model_hazard[user]
        for edge in range(np.uint32(start[user]), np.uint32(end[user])):
            follower = np.uint64(targets[edge])
            cell = np.uint64(rank[follower]) if len(rank) else follower
            bit = np.uint64(wanted[follower >> np.uint64(3)] >> (targets[edge] & 7) & 1 if len(wanted) else 1)
            hazard = own[edge] if len(own) and not math.isnan(own[edge]) else by_model
            touched[cell >> np.uint64(6)] |= bit << (cell & np.uint64(63))
            sums[spare - bit * (spare - cell)] += max(weight * hazard, _TRACE)
    reached, values = _drain(by_user)
    for place in range(len(reached) if len(rank) else 0):
        reached[place] = paths.order.user[reached[place]]
    return reached, values[0]


@inner
def _tell(audience: Rows, users: Ints, weights: Floats, sums: Floats, touched: Bits) -> None:
    """Times A. Rows are short and far apart, so all are looked up first, and the cache misses overlap."""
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
def _pour(slots: Ints, hazard: Floats, kept: np.float32, by_slot: Sums) -> None:
    sums, touched = by_slot
    for hop in range(len(sums)):
        for row, slot in enumerate(slots):
            sums[hop, np.uint64(slot)] += max(hazard[hop, row] * kept, _TRACE)
    for slot in slots:
        touched[np.uint64(slot >> 6)] |= np.uint64(1) << np.uint64(slot & 63)


@inner
def _lowest_bit(word: np.uint64) -> np.int64:
    """The index of the lowest bit that is set. As a float, that bit alone has its index for an exponent."""
    alone = np.float64(word & ~(word - np.uint64(1)))
    return ((alone.view(np.int64) >> 52) & 0x7FF) - 1023


@inner
def _drain(dense: Sums) -> tuple[Ints, Floats]:
    """The cells that were touched, and their values. Leaves all zero again."""
    sums, touched = dense
    room = 0
    for word in range(len(touched)):
        room += 64 * (touched[word] != 0)
    cells, count = np.empty(room, np.int32), 0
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
