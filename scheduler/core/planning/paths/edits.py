"""Which claims' columns an edit of the graph changes, and whether any change is large enough to matter.

When u follows or unfollows v, two kinds of path change. Those that *end* with that edge concern u alone, but
belong to every claim shared just upstream of v, which may be hundreds. Walking back from u bounds all of u's
weights at once. Those that *cross* an edge from v, whose hazard v's number of followers dilutes, concern many
users, but only the few claims shared at least a hop nearer to v.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Bytes, Doubles, IntList, Ints, as_array, inner, kernel, new_list
from scheduler.core.network.adjacency import Rows, find
from scheduler.core.network.reach import clear, walk
from scheduler.core.planning.paths.table import kept_at
from scheduler.core.planning.paths.weights import Paths


class Upstream(NamedTuple):
    """What a walk against the flow of claims reads, and the marks that it needs."""

    followees: Rows
    shared_by: Rows
    marks: Bytes


@kernel
def claims_near(upstream: Upstream, origins: Ints, hops: int, claim_count: int) -> Bools:
    """By number, whether someone within `hops` upstream of an origin has shared the claim."""
    near, found, shared_by = (
        np.zeros(claim_count, np.bool_),
        new_list(),
        upstream.shared_by,
    )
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
    facts: NDArray[Any],
    users: Ints,
    followees: Ints,
    tick: int,
    floor: float,
    shared: Bools,
    renewed: Bools,
) -> tuple[Ints, Ints]:
    """Marks as outdated the claims with a path that ends with one of these edges, which are sorted by user.

    Returns the claim and the user of each such pair that may reach `floor`, with those edges or without.
    A claim that is outdated and newly `shared` will be made anew. It joins `renewed`, and is passed over.
    """
    claims, whose, touched, sources = new_list(), new_list(), new_list(), new_list()
    exposures, sums = np.zeros(len(facts)), np.zeros(len(upstream.marks) if len(paths.ever) > 1 else 0)
    rows, start = upstream.followees, 0
    for stop in range(1, len(users) + 1):
        user, edited = users[start], stop - start
        if stop < len(users) and users[stop] == user:
            continue
        # The edited followees come first, and say which claims the others are needed for.
        for followee in followees[start:stop]:
            sources.append(followee)
            upstream.marks[followee] = 1
        for followee in rows.target[rows.start[user] : rows.end[user]]:
            if not upstream.marks[followee]:
                sources.append(followee)
        for place, followee in enumerate(sources):
            if place < edited or len(touched):
                _pull(upstream, paths, facts, renewed, followee, place < edited, exposures, touched, sums)
        clear(upstream.marks, sources)
        for claim in touched:
            facts[claim]["outdated"], renewed[claim] = True, shared[claim]
            if exposures[claim] * kept_at(facts[claim], paths.retention, tick) >= floor:
                claims.append(claim)
                whose.append(user)
            exposures[claim] = 0
        touched.clear()
        start = stop
    return as_array(claims), as_array(whose)


@inner
def _pull(
    upstream: Upstream,
    paths: Paths,
    facts: NDArray[Any],
    renewed: Bools,
    followee: int,
    widen: bool,
    exposures: Doubles,
    touched: IntList,
    sums: Doubles,
) -> None:
    """Add the paths to `followee` to the `exposures` of the claims in `touched`, as if every share were new.

    With `widen`, other claims that have such a path join `touched`. `sums`, by user, is zero before and
    after.
    """
    rows, shared_by, own = upstream.followees, upstream.shared_by, paths.followers.weight
    users, weights, onward = np.empty(1, np.int32), np.empty(1), new_list()
    users[0], weights[0], boost = followee, 1, max(paths.emphasis.origin_boost, 1.0)
    for hop, ever in enumerate(paths.ever):
        last = hop == len(paths.ever) - 1
        for place in range(len(users)):
            user = users[place]
            for edge in range(rows.start[user], rows.end[user]):
                sharer = rows.target[edge]
                if last and not _has_shared_any_but(shared_by, sharer, renewed):
                    continue
                hazard = own[find(paths.followers, sharer, user)] if len(own) else math.nan
                weight = max(
                    weights[place] * (paths.model_hazard[sharer] if math.isnan(hazard) else hazard), 1e-30
                )
                if not last:
                    if not sums[sharer]:
                        onward.append(sharer)
                    sums[sharer] += weight
                for entry in range(shared_by.start[sharer], shared_by.end[sharer]):
                    claim = shared_by.target[entry]
                    if widen and not exposures[claim] and not renewed[claim]:
                        touched.append(claim)
                    if (widen and not renewed[claim]) or exposures[claim]:
                        exposures[claim] += ever * weight * (boost if facts[claim]["origin"] == sharer else 1)
        if not last:
            users, weights = as_array(onward), np.empty(len(onward))
            for place, user in enumerate(onward):
                weights[place], sums[user] = sums[user], 0
            onward.clear()


@inner
def _has_shared_any_but(shared_by: Rows, user: int, claims: Bools) -> bool:
    others = 0
    for entry in range(shared_by.start[user], shared_by.end[user]):
        others += not claims[shared_by.target[entry]]
    return others > 0
