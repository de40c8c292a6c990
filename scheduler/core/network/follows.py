"""Who follows whom now: the loaded graph with the live changes made in place.

A snapshot finds most changes by diffing the two graphs. That would miss an event with which the present file
agrees, and a later file might then undo it. So an edge that both an event and a file have named is *pinned*,
and is always stored. An edge's *hazard* is -ln(1 - p), for the chance p that a claim crosses it in one tick.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from scheduler.core.arrays import NO_INTS, Bools, Floats, Ints, Longs, batches, distinct, kernel, with_room
from scheduler.core.network.adjacency import ABSENT, Adjacency, Rows, lower_bound, same_weight
from scheduler.core.network.ids import IdTable
from scheduler.core.network.loaded_graph import LoadedGraph, stable_order
from scheduler.core.network.scaling import ShareCounts
from scheduler.core.settings import Settings


class IdOrder(NamedTuple):
    """The users of the graph file and of later edges, sorted by id: `user[rank[u]] == u`.

    Floating-point sums run in this order, so that they do not depend on when a user was first seen. Both
    arrays are empty until a new user gets an edge, because until then user numbers are already in id order.
    """

    rank: Ints
    user: Ints


class Follows:
    def __init__(self, graph: LoadedGraph, settings: Settings) -> None:
        self._graph, self._settings, self._count = graph, settings, graph.user_count
        #: By user: their followers. A weight is the edge's own hazard, or NaN to leave it to the model.
        self.followers = Adjacency(graph.indptr, graph.followers, graph.own_hazards)
        self._loaded = Adjacency(graph.indptr, graph.followers, graph.own_hazards)
        #: By user: the followers on their pinned edges, whether or not those edges exist now.
        self.pinned = Adjacency(np.zeros(graph.user_count + 1, np.int32), NO_INTS)
        #: By user: the model's hazard on the edge to each of their followers. More followers may lower it.
        self.model_hazard = settings.model.edge_hazards(settings.tick, graph.follower_counts())
        self._past_shares = ShareCounts(settings.model.past_shares)
        if exponent := settings.model.fatigue:
            self.model_hazard *= self._past_shares.fatigue(graph.ids, exponent)
        #: A counter that rises with every batch of edits. 0 means that the graph is as loaded.
        self.version = 0
        self._order = IdOrder(NO_INTS, NO_INTS)
        #: By user: True if they are not in the graph file, but are in `_order` or queued in `_unordered`.
        self._listed: Bools = np.zeros(0, np.bool_)
        self._unordered: list[Ints] = []

    @cached_property
    def followees(self) -> Adjacency:
        """By user: whom they follow. Built from the graph as loaded, so first use must precede any edit."""
        graph = self._graph
        order = stable_order(graph.followers, np.arange(graph.edge_count, dtype=np.int32), graph.user_count)
        indptr = np.concatenate([[0], np.cumsum(graph.followee_counts())]).astype(np.int32)
        result = Adjacency(indptr, graph.followees()[order])
        result.grow(self._count)
        return result

    def grow(self, count: int) -> None:
        self._count = count
        self.followers.grow(count)
        self.pinned.grow(count)
        self.model_hazard, self._listed = with_room(self.model_hazard, count), with_room(self._listed, count)
        if "followees" in vars(self):
            self.followees.grow(count)

    def has_edges(self, newcomers: Ints) -> Bools:
        """Whether each user follows or is followed. None of them may be in the graph file."""
        if not self.version:
            return np.zeros(len(newcomers), np.bool_)
        return self.followers.lengths(newcomers) + self.followees.lengths(newcomers) > 0

    def hazards(self, followees: Ints, places: Ints | Longs) -> Floats:
        """The hazard of each edge at index `places[i]` in `followers`: the edge's own, else the model's."""
        weights, model = self.followers.rows.weight, self.model_hazard[followees]
        return np.where(np.isnan(weights[places]), model, weights[places]) if len(weights) else model

    def has_own_hazards(self) -> bool:
        return _any_weight(self.followers.rows)

    def prepare(self, users: Ints, followees: Ints, hazards: Floats) -> Floats:
        """Make room for these follows. Returns `hazards`, with the graph file's, if any, in place of NaN."""
        if len(own := self._loaded.rows.weight):
            places = self._places_in_file(users, followees)
            hazards = np.where(np.isnan(hazards) & (places != ABSENT), own[places], hazards)
        if not np.isnan(hazards).all():
            self.followers.add_weights()
        self.followees.reserve(users)
        self.followers.reserve(followees)
        return hazards

    def is_in_file(self, users: Ints, followees: Ints) -> Bools:
        return np.asarray(self._places_in_file(users, followees) != ABSENT)

    def is_pinned(self, users: Ints, followees: Ints) -> Bools:
        return np.asarray(self.pinned.places(followees, users) != ABSENT)

    def pin(self, users: Ints, followees: Ints, wanted: Bools) -> Bools:
        """Pin the `wanted` ones of these edges. Returns which were not pinned before."""
        new = np.zeros(len(users), np.bool_)
        if wanted.any():
            new[wanted] = self.pinned.put_all(followees[wanted], users[wanted])
        return new

    def unpin_all_of(self, user: int) -> None:
        users, followees = _edges_of(self.pinned, user)
        self.pinned.remove_all(followees, users)

    def edges_in_file(self, user: int) -> tuple[Ints, Ints]:
        """The followers and followees of the file's edges to and from this user."""
        return _edges_of(self._loaded, user) if user < self._graph.user_count else (NO_INTS, NO_INTS)

    def edges_of(self, users: Ints) -> tuple[Ints, Ints]:
        """The followers and followees of the present edges to and from these users. An edge may repeat."""
        followees, inward = self.followers.entries(users)
        followers, outward = self.followees.entries(users)
        return (
            np.concatenate([self.followers.rows.target[inward], followers]),
            np.concatenate([followees, self.followees.rows.target[outward]]),
        )

    def edited(self, users: Ints, followees: Ints, names: IdTable) -> None:
        """Update the model's hazards and the id order, after these edges were added, removed or changed."""
        settings = self._settings
        self.version += 1
        hazards = settings.model.edge_hazards(settings.tick, self.followers.lengths(followees))
        if exponent := settings.model.fatigue:
            hazards *= self._past_shares.fatigue(names.texts(followees), exponent)
        self.model_hazard[followees] = hazards
        ends = np.concatenate([users, followees])
        ends = ends[ends >= self._graph.user_count]
        if len(ends := ends[~self._listed[ends]]):
            self._listed[ends] = True
            self._unordered.append(distinct(ends))

    def order(self, names: IdTable) -> IdOrder:
        if self._unordered:
            new, self._unordered = np.concatenate(self._unordered), []
            new = new[pc.sort_indices(names.texts(new)).to_numpy()]
            old = self._order.user
            if not len(self._order.rank):
                old = np.arange(self._graph.user_count, dtype=np.int32)
            self._set_order(np.insert(old, names.places_in(old, new), new))
        if 0 < len(self._order.rank) < self._count:
            self._order = self._order._replace(rank=with_room(self._order.rank, self._count))
        return self._order

    def release(self, users: Ints, names: IdTable) -> None:
        """Remove users from the id order. They have no edges, and their numbers are about to be freed."""
        if self._listed[users].any():
            ordered = self.order(names).user
            self._listed[users] = False
            self._set_order(ordered[(ordered < self._graph.user_count) | self._listed[ordered]])

    def to_store(self, limit: int) -> Iterator[tuple[Ints, Ints]]:
        """The followers and followees of the edges that are pinned or differ from the file, in batches.

        The graph may be edited between batches. An edge that is edited then may be left out.
        """
        followee = follower = 0
        while self.version and followee < self._count:
            graphs = self.followers.rows, self._loaded.rows
            users, followees, followee, follower = _differences(*graphs, followee, follower, limit)
            unpinned = ~self.is_pinned(users, followees)
            yield users[unpinned], followees[unpinned]
        rows = np.flatnonzero(self.pinned.lengths(slice(None))).astype(np.int32)
        for some in batches(rows, limit):
            followees, places = self.pinned.entries(some)
            users = self.pinned.rows.target[places]
            yield from zip(batches(users, limit), batches(followees, limit), strict=True)

    def is_on_pinned_edge(self, users: Ints) -> Bools:
        rows = np.flatnonzero(self.pinned.lengths(slice(None))).astype(np.int32)
        followees, places = self.pinned.entries(rows)
        return np.isin(users, followees) | np.isin(users, self.pinned.rows.target[places])

    def _places_in_file(self, users: Ints, followees: Ints) -> Ints:
        places, listed = np.full(len(users), ABSENT, np.int32), followees < self._graph.user_count
        places[listed] = self._loaded.places(followees[listed], users[listed])
        return places

    def _set_order(self, users: Ints) -> None:
        rank = np.zeros(self._count, np.int32)
        rank[users] = np.arange(len(users), dtype=np.int32)
        self._order = IdOrder(rank, users)


def _edges_of(followers: Adjacency, user: int) -> tuple[Ints, Ints]:
    inward, outward, own = followers[user], followers.rows_with(user), np.full(1, user, np.int32)
    return np.append(inward, own.repeat(len(outward))), np.append(own.repeat(len(inward)), outward)


@kernel
def _any_weight(rows: Rows) -> bool:
    for row in range(len(rows.start) if len(rows.weight) else 0):
        for place in range(rows.start[row], rows.end[row]):
            if not math.isnan(rows.weight[place]):
                return True
    return False


@kernel
def _differences(live: Rows, loaded: Rows, row: int, target: int, limit: int) -> tuple[Ints, Ints, int, int]:
    """Up to `limit` differing edges from (`row`, `target`) on: targets, rows, and where to resume."""
    targets, rows, count, work, sentinel = np.empty(limit, np.int32), np.empty(limit, np.int32), 0, 0, 1 << 31
    while row < len(live.start) and work < 16 * limit:
        ours, our_end, theirs, their_end = live.start[row], live.end[row], 0, 0
        if row < len(loaded.start):
            theirs, their_end = loaded.start[row], loaded.end[row]
        if target:
            ours, theirs = lower_bound(live, row, target), their_end and lower_bound(loaded, row, target)
        work += 1 + our_end - ours
        while ours < our_end or theirs < their_end:
            now = live.target[ours] if ours < our_end else sentinel
            then = loaded.target[theirs] if theirs < their_end else sentinel
            if count == limit:
                return targets, rows, row, min(now, then)
            same = now == then and (
                not len(live.weight)
                or same_weight(live.weight[ours], loaded.weight[theirs] if len(loaded.weight) else math.nan)
            )
            targets[count], rows[count] = min(now, then), row
            count, ours, theirs = count + (not same), ours + (now <= then), theirs + (then <= now)
        row, target = row + 1, 0
    return targets[:count], rows[:count], row, 0
