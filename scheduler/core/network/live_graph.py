"""The graph as it is now, after live changes, and who in it is guarded.

Each user who is or was guarded by this shard has a *slot*. Slots are consecutive, so whatever is kept
per guarded user takes room in proportion to the shard, not to the graph.
"""

from functools import cached_property

import numpy as np

from scheduler.core.arrays import Doubles, Ints, Texts, texts, with_room
from scheduler.core.model import hazards
from scheduler.core.network.adjacency import Adjacency
from scheduler.core.network.holdout import held_out, is_held_out
from scheduler.core.network.ids import UNKNOWN, hashes
from scheduler.core.network.loaded_graph import LoadedGraph, stable_order
from scheduler.core.settings import Settings

NO_SLOT = -1


def shard_of(ids: Texts, count: int) -> Ints:
    """The shard that guards each of these users."""
    return (hashes(ids) % np.uint32(count)).astype(np.int32)


class LiveGraph:
    def __init__(
        self, graph: LoadedGraph, settings: Settings, guarded: Texts | None, shard: tuple[int, int]
    ) -> None:
        self.graph = graph
        self.names = graph.names
        #: Rises whenever a follow or an unfollow is applied.
        self.edits = 0
        self._settings = settings
        self._shard = shard
        self._guard_newcomers = guarded is None
        weights = graph.hazards(settings.model, settings.tick)
        self._as_loaded = Adjacency(graph.indptr, graph.followers, weights)
        #: By user: their followers, weighted by hazard.
        self.followers = Adjacency(graph.indptr, graph.followers, weights)

        #: By user: whether they are guarded, by whichever shard.
        self.guarded = np.full(graph.user_count, guarded is None)
        listed = self.names.find(texts([]) if guarded is None else guarded)
        self.guarded[listed[listed != UNKNOWN]] = True
        if settings.holdout:
            self.guarded[self.guarded] = ~held_out(graph.ids.filter(self.guarded), settings.holdout)
        mine = self.guarded & (shard_of(graph.ids, shard[1]) == shard[0])
        self.user_of: Ints = np.flatnonzero(mine).astype(np.int32)
        self.slot_count = len(self.user_of)
        self.slot_of: Ints = np.full(graph.user_count, NO_SLOT, np.int32)
        self.slot_of[self.user_of] = np.arange(self.slot_count, dtype=np.int32)
        edges = np.flatnonzero(mine[graph.followers])
        #: By user: the slots of their followers whom this shard guards.
        self.audience = Adjacency(
            np.searchsorted(edges, graph.indptr).astype(np.int32), self.slot_of[graph.followers[edges]]
        )
        #: A bit for each user, lowest first, that is set if a user of this shard has ever followed them.
        self.heard = np.packbits(self.audience.rows.end > self.audience.rows.start, bitorder="little")
        if guarded is not None:
            for name in guarded.filter(listed == UNKNOWN).unique().to_pylist():
                user = self.admit(name)
                if not is_held_out(name, settings.holdout):
                    self.guarded[user] = True
                    self.slot(user)

    @cached_property
    def followees(self) -> Adjacency:
        """By user: whom they follow. Every edit starts here, so it is built from the graph as loaded."""
        graph, count = self.graph, self.graph.user_count
        order = stable_order(graph.followers, np.arange(graph.edge_count, dtype=np.int32), count)
        indptr = np.concatenate([[0], np.cumsum(graph.followee_counts())]).astype(np.int32)
        result = Adjacency(indptr, graph.followees()[order])
        if len(self.names) > count:
            result.grow(len(self.names))
        return result

    def guarded_slots(self) -> Ints:
        return np.flatnonzero(self.guarded[self.user_of[: self.slot_count]]).astype(np.int32)

    def boosted(self, weights: Doubles, sharers: Ints, origin: str) -> Doubles:
        """By sharer, with the model's boost for the origin. A graph's own probabilities override that."""
        boost = self._settings.model.origin_boost
        if boost == 1 or self.graph.probability is not None:
            return weights
        return np.where(sharers == self.names.number(origin), boost * weights, weights)

    def admit(self, name: str) -> int:
        """Number a user who is not in the network yet."""
        if self.names is self.graph.names:
            self.names = self.names.copy()
        user = self.names.add(name)
        self.guarded = with_room(self.guarded, user + 1)
        self.slot_of = with_room(self.slot_of, user + 1, NO_SLOT)
        self.heard = with_room(self.heard, user // 8 + 1)
        self.followers.grow(user + 1)
        self.audience.grow(user + 1)
        if "followees" in vars(self):
            self.followees.grow(user + 1)
        if self._guard_newcomers and not is_held_out(name, self._settings.holdout):
            self.guarded[user] = True
            self.slot(user)
        return user

    def slot(self, user: int) -> int:
        """The user's slot, made now if they have none; `NO_SLOT` if they belong to another shard."""
        index, count = self._shard
        if self.slot_of[user] == NO_SLOT and shard_of(texts([self.names[user]]), count)[0] == index:
            self.user_of = with_room(self.user_of, self.slot_count + 1)
            self.user_of[self.slot_count], self.slot_of[user] = user, self.slot_count
            self.slot_count += 1
        return int(self.slot_of[user])

    # Each edit returns whether it changed anything, and every shard gives the same answer.

    def follow(self, user: int, followee: int, probability: float | None) -> bool:
        if user == followee:
            return False
        self.edits += 1
        self.followees.put(user, followee)
        if self.guarded[user] and self.slot_of[user] != NO_SLOT:
            self._listen(followee, int(self.slot_of[user]))
        return self.followers.put(followee, user, self._hazard(user, followee, probability))

    def unfollow(self, user: int, followee: int) -> bool:
        self.edits += 1
        self.followees.remove(user, followee)
        self.audience.remove(followee, int(self.slot_of[user]))
        return self.followers.remove(followee, user)

    def set_guarded(self, user: int, guarded: bool) -> bool:
        if self.guarded[user] == guarded or is_held_out(self.names[user], self._settings.holdout):
            return False
        self.guarded[user] = guarded
        if (slot := self.slot(user)) != NO_SLOT:
            for followee in self.followees[user].tolist():
                if guarded:
                    self._listen(followee, slot)
                else:
                    self.audience.remove(followee, slot)
        return True

    def _listen(self, followee: int, slot: int) -> None:
        self.heard[followee // 8] |= 1 << followee % 8
        self.audience.put(followee, slot)

    def _hazard(self, user: int, followee: int, probability: float | None) -> float:
        """It depends on the event and the graph file alone, so an edge's latest event is all its state."""
        if probability is not None:
            return float(hazards(np.array([probability], np.float32))[0])
        known = self.graph.user_count
        if followee < known and (edge := self._as_loaded.find(followee, user)) is not None:
            return float(self._as_loaded.rows.weight[edge])
        followers = len(self._as_loaded[followee]) if followee < known else 0
        settings = self._settings
        return float(settings.model.edge_hazards(settings.tick, np.array([followers + 1], np.int32))[0])
