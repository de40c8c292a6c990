"""Who follows whom now: the loaded graph with the live changes made in place.

Nothing else records those changes. What has to be stored is found by comparing the two graphs.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from scheduler.core.arrays import NO_INTS, Bools, Floats, Ints, Longs, distinct, kernel, with_room
from scheduler.core.network.adjacency import ABSENT, Adjacency, Rows, place_for, same_weight
from scheduler.core.network.fatigue import Fatigue
from scheduler.core.network.ids import IdTable
from scheduler.core.network.loaded_graph import LoadedGraph, stable_order
from scheduler.core.settings import Settings


class IdOrder(NamedTuple):
    """The users who have had an edge, in the order of their ids. Empty while their numbers are in it.

    Floating-point sums run in this order, so that they do not depend on when a user was first seen.
    """

    rank: Ints
    user: Ints


class Follows:
    def __init__(self, graph: LoadedGraph, settings: Settings) -> None:
        self._graph, self._settings, self._count = graph, settings, graph.user_count
        #: By user: their followers. A weight is the edge's own hazard, or NaN to leave it to the model.
        self.followers = Adjacency(graph.indptr, graph.followers, graph.own_hazards)
        self._loaded = self.followers.rows
        #: By user: the model's hazard on each edge from them, which their number of followers dilutes.
        self.model_hazard = settings.model.edge_hazards(settings.tick, graph.follower_counts())
        self._fatigue = Fatigue(settings.model) if settings.model.fatigue else None
        if self._fatigue:
            self.model_hazard *= self._fatigue.factors(graph.ids)
        #: Rises with every edit.
        self.version = 0
        self._order = IdOrder(NO_INTS, NO_INTS)
        #: By user from outside the graph file: whether they are in `_order`, or in `_unordered` to join it.
        self._listed: Bools = np.zeros(0, np.bool_)
        self._unordered: list[Ints] = []

    @cached_property
    def followees(self) -> Adjacency:
        """By user: whom they follow. Every edit starts here, so it is built from the graph as loaded."""
        graph = self._graph
        order = stable_order(graph.followers, np.arange(graph.edge_count, dtype=np.int32), graph.user_count)
        indptr = np.concatenate([[0], np.cumsum(graph.followee_counts())]).astype(np.int32)
        result = Adjacency(indptr, graph.followees()[order])
        result.grow(self._count)
        return result

    def grow(self, count: int) -> None:
        self._count = count
        self.followers.grow(count)
        self.model_hazard, self._listed = with_room(self.model_hazard, count), with_room(self._listed, count)
        if "followees" in vars(self):
            self.followees.grow(count)

    def has_edges(self, newcomers: Ints) -> Bools:
        """For users who are not in the graph file."""
        if not self.version:
            return np.zeros(len(newcomers), np.bool_)
        return self.followers.lengths(newcomers) + self.followees.lengths(newcomers) > 0

    def hazards(self, followees: Ints, places: Ints | Longs) -> Floats:
        """Of the edges at these places in `followers`."""
        own, model = self.followers.rows.weight, self.model_hazard[followees]
        return np.where(np.isnan(own[places]), model, own[places]) if len(own) else model

    def has_own_hazards(self) -> bool:
        return _any_weight(self.followers.rows)

    def prepare(self, users: Ints, followees: Ints, hazards: Floats) -> Floats:
        """Make room for these follows. Returns their weights: one that has none takes the graph file's."""
        if len(self._loaded.weight):
            rows = np.flatnonzero(np.isnan(hazards) & (followees < self._graph.user_count))
            places = Adjacency(self._graph.indptr, self._graph.followers).places(followees[rows], users[rows])
            hazards = hazards.copy()
            hazards[rows[places != ABSENT]] = self._loaded.weight[places[places != ABSENT]]
        if not np.isnan(hazards).all():
            self.followers.add_weights()
        self.followees.reserve(users)
        self.followers.reserve(followees)
        return hazards

    def edited(self, users: Ints, followees: Ints, names: IdTable) -> None:
        """These edges have been added, removed or given another weight."""
        settings = self._settings
        self.version += 1
        hazards = settings.model.edge_hazards(settings.tick, self.followers.lengths(followees))
        if self._fatigue:
            hazards *= self._fatigue.factors(names.texts(followees))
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
            old = (
                self._order.user
                if len(self._order.rank)
                else np.arange(self._graph.user_count, dtype=np.int32)
            )
            self._set_order(np.insert(old, names.places_in(old, new), new))
        if 0 < len(self._order.rank) < self._count:
            self._order = self._order._replace(rank=with_room(self._order.rank, self._count))
        return self._order

    def release(self, users: Ints, names: IdTable) -> None:
        """These have no edges, and their numbers are about to be freed."""
        if self._listed[users].any():
            ordered = self.order(names).user
            self._listed[users] = False
            self._set_order(ordered[(ordered < self._graph.user_count) | self._listed[ordered]])

    def differences(self, most: int) -> Iterator[tuple[Ints, Ints]]:
        """The follower and followee of each edge that is not as in the graph file, up to `most` at a time.

        The graph may be edited in between. An edge that was edited then may be left out.
        """
        followee = follower = 0
        while self.version and followee < self._count:
            *found, followee, follower = _differences(
                self.followers.rows, self._loaded, followee, follower, most
            )
            yield found[0], found[1]

    def _set_order(self, users: Ints) -> None:
        rank = np.zeros(self._count, np.int32)
        rank[users] = np.arange(len(users), dtype=np.int32)
        self._order = IdOrder(rank, users)


@kernel
def _any_weight(rows: Rows) -> bool:
    for row in range(len(rows.start) if len(rows.weight) else 0):
        for place in range(rows.start[row], rows.end[row]):
            if not math.isnan(rows.weight[place]):
                return True
    return False


@kernel
def _differences(live: Rows, loaded: Rows, row: int, target: int, most: int) -> tuple[Ints, Ints, int, int]:
    """Compares from this entry on, for a bounded time. The last two results say where to go on from."""
    targets, rows, count, work, past = np.empty(most, np.int32), np.empty(most, np.int32), 0, 0, 1 << 31
    while row < len(live.start) and work < 16 * most:
        ours, our_end, theirs, their_end = live.start[row], live.end[row], 0, 0
        if row < len(loaded.start):
            theirs, their_end = loaded.start[row], loaded.end[row]
        if target:
            ours, theirs = place_for(live, row, target), their_end and place_for(loaded, row, target)
        work += 1 + our_end - ours
        while ours < our_end or theirs < their_end:
            now = live.target[ours] if ours < our_end else past
            then = loaded.target[theirs] if theirs < their_end else past
            if count == most:
                return targets, rows, row, min(now, then)
            same = now == then and (
                not len(live.weight)
                or same_weight(live.weight[ours], loaded.weight[theirs] if len(loaded.weight) else math.nan)
            )
            targets[count], rows[count] = min(now, then), row
            count, ours, theirs = count + (not same), ours + (now <= then), theirs + (then <= now)
        row, target = row + 1, 0
    return targets[:count], rows[:count], row, 0
