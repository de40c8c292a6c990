"""Which claims' *columns* (path weights to each user) a graph edit changes, and whether that can matter.

When u follows or unfollows v, two kinds of path change. Those that *end* with that edge concern u alone, but
belong to every claim shared just upstream of v, which may be hundreds. Walking back from u bounds all of u's
weights at once. Paths that *cross* an edge from v change too, as v's follower count dilutes the edge's hazard
(rate of spread). They concern many users, but only the few claims shared at least a hop nearer to v.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Bytes, Doubles, IntList, Ints, as_array, inner, kernel, new_list
from scheduler.core.network.adjacency import Rows, find
from scheduler.core.network.reach import clear, walk
from scheduler.core.planning.paths.table import decay_at
from scheduler.core.planning.paths.weights import Paths


class Upstream(NamedTuple):
    """The inputs and the visited marks of a search upstream, from followers to followees."""

    followees: Rows
    shared_by: Rows
    marks: Bytes


@kernel
def claims_near(upstream: Upstream, origins: Ints, hops: int, claim_count: int) -> Bools:
    """By claim number, whether someone within `hops` upstream of an origin has shared the claim."""
    near = np.zeros(claim_count, np.bool_)
    found, shared_by = new_list(), upstream.shared_by
    for origin in origins:
        walk(upstream.followees, origin, hops, upstream.marks, found)
    for user in found:
        for place in range(shared_by.start[user], shared_by.end[user]):
            near[shared_by.target[place]] = True
    clear(upstream.marks, found)
    return near


@kernel
def likely_pairs(
    upstream: Upstream,
    paths: Paths,
    headers: NDArray[Any],
    users: Ints,
    followees: Ints,
    tick: int,
    floor: float,
    shared: Bools,
    renewed: Bools,
) -> tuple[Ints, Ints]:
    """Mark as outdated each claim with a path that ends in an edited follow. Follows are sorted by user.

    Returns the claims and users of the affected pairs that may reach `floor` expected exposures, before or
    after the edit. Marked claims with new shares (`shared`) are set in `renewed`, to be skipped later.
    """
    claims, whose, touched, sources = new_list(), new_list(), new_list(), new_list()
    exposures, sums = np.zeros(len(headers)), np.zeros(len(upstream.marks) if len(paths.asymptote) > 1 else 0)
    rows, start = upstream.followees, 0
    for stop in range(1, len(users) + 1):
        user, edited = users[start], stop - start
        if stop < len(users) and users[stop] == user:
            continue
        # Edited followees go first: the other followees only add to the claims that the edited ones found.
        for followee in followees[start:stop]:
            sources.append(followee)
            upstream.marks[followee] = 1
        for followee in rows.target[rows.start[user] : rows.end[user]]:
            if not upstream.marks[followee]:
                sources.append(followee)
        for place, followee in enumerate(sources):
            if place < edited or len(touched):
                is_edited = place < edited
                _sum_paths(upstream, paths, headers, renewed, followee, is_edited, exposures, touched, sums)
        clear(upstream.marks, sources)
        for claim in touched:
            headers[claim]["outdated"], renewed[claim] = True, shared[claim]
            if exposures[claim] * decay_at(headers[claim], paths.retention, tick) >= floor:
                claims.append(claim)
                whose.append(user)
            exposures[claim] = 0
        touched.clear()
        start = stop
    return as_array(claims), as_array(whose)


@inner
def _sum_paths(
    upstream: Upstream,
    paths: Paths,
    headers: NDArray[Any],
    renewed: Bools,
    followee: int,
    add_claims: bool,
    exposures: Doubles,
    touched: IntList,
    sums: Doubles,
) -> None:
    """Add the paths through `followee` to `exposures` for the claims in `touched`, ignoring decay.

    With `add_claims`, any other claim with such a path joins `touched`. `sums` is zeroed scratch, by user.
    """
    rows, shared_by, hazards = upstream.followees, upstream.shared_by, paths.followers.weight
    users, weights, frontier = np.empty(1, np.int32), np.empty(1), new_list()
    users[0], weights[0], boost = followee, 1, max(paths.scaling.origin_boost, 1.0)
    for hop, asymptote in enumerate(paths.asymptote):
        last = hop == len(paths.asymptote) - 1
        for place in range(len(users)):
            user = users[place]
            for edge in range(rows.start[user], rows.end[user]):
                sharer = rows.target[edge]
                if last and not _has_shared_any_but(shared_by, sharer, renewed):
                    continue
                hazard = hazards[find(paths.followers, sharer, user)] if len(hazards) else math.nan
                hazard = paths.model_hazard[sharer] if math.isnan(hazard) else hazard
                weight = max(weights[place] * hazard, 1e-30)
                if not last:
                    if not sums[sharer]:
                        frontier.append(sharer)
                    sums[sharer] += weight
                for entry in range(shared_by.start[sharer], shared_by.end[sharer]):
                    claim = shared_by.target[entry]
                    if add_claims and not exposures[claim] and not renewed[claim]:
                        touched.append(claim)
                    if (add_claims and not renewed[claim]) or exposures[claim]:
                        factor = boost if headers[claim]["origin"] == sharer else 1
                        exposures[claim] += asymptote * weight * factor
        if not last:
            users, weights = as_array(frontier), np.empty(len(frontier))
            for place, user in enumerate(frontier):
                weights[place], sums[user] = sums[user], 0
            frontier.clear()


@inner
def _has_shared_any_but(shared_by: Rows, user: int, claims: Bools) -> bool:
    others = 0
    for entry in range(shared_by.start[user], shared_by.end[user]):
        others += not claims[shared_by.target[entry]]
    return others > 0
