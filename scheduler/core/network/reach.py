"""Whom a share concerns at once: the sharer, those it exposes, and those it brings in reach."""

from itertools import pairwise

import numpy as np

from scheduler.core.arrays import Bytes, Ints, Longs, kernel, with_room
from scheduler.core.network.adjacency import Adjacency, Rows
from scheduler.core.network.live_graph import NO_SLOT, LiveGraph

#: Distances from the sharer that `Reach.concerned` tells apart.
SELF, FOLLOWER, FURTHER = 0, 1, 2


class Reach:
    def __init__(self, network: LiveGraph) -> None:
        self._network = network
        self._marks: Bytes = np.zeros(0, np.uint8)

    def concerned(self, sharers: Ints, bounds: Longs, hops: int) -> tuple[Ints, Ints, Bytes]:
        """The slots within `hops` of each sharer in turn, nearest first; a slot may come up again.

        Each `sharers[bounds[i] : bounds[i + 1]]` shared one claim. Returns the slots and, for each, its
        sharer's place in `sharers` and its distance from them.
        """
        network = self._network
        users, causes = sharers, np.arange(len(sharers), dtype=np.int32)
        if hops > 1:
            spans = list(pairwise(bounds.tolist()))
            walks = [self.walk(network.followers, sharers[start:stop], hops - 1) for start, stop in spans]
            users = np.concatenate([near for near, _ in walks])
            causes = np.concatenate(
                [start + places for (start, _), (_, places) in zip(spans, walks, strict=True)]
            )
        return _audiences(network.audience.rows, network.slot_of, users, causes)

    def walk(self, edges: Adjacency, origins: Ints, hops: int) -> tuple[Ints, Ints]:
        """Each origin, then the users within `hops` of it, nearest first; and the origin's place for each.

        Users whom the walk from an earlier origin has already gone through are left out.
        """
        if hops == 0:
            return origins, np.arange(len(origins), dtype=np.int32)
        self._marks = with_room(self._marks, len(self._network.names))
        return _walk(edges.rows, origins, hops, self._marks)


@kernel
def _walk(edges: Rows, origins: Ints, hops: int, marks: Bytes) -> tuple[Ints, Ints]:
    """`marks[user]` is one more than the hops that were left on reaching them; zero before and after."""
    users, causes = [origins[0] for _ in range(0)], [0 for _ in range(0)]
    for cause, origin in enumerate(origins):
        head = len(users)
        users.append(origin)
        causes.append(cause)
        marks[origin] = hops + 1
        while head < len(users) and marks[users[head]] > 1:
            user = users[head]
            for neighbour in edges.target[edges.start[user] : edges.end[user]]:
                if marks[neighbour] < marks[user] - 1:
                    marks[neighbour] = marks[user] - 1
                    users.append(neighbour)
                    causes.append(cause)
            head += 1
    for user in users:
        marks[user] = 0
    return np.array(users, np.int32), np.array(causes, np.int32)


@kernel
def _audiences(audience: Rows, slot_of: Ints, users: Ints, causes: Ints) -> tuple[Ints, Ints, Bytes]:
    room = len(users)
    for user in users:
        room += audience.end[user] - audience.start[user]
    slots, cause, distance = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.uint8)
    count = 0
    for place, user in enumerate(users):
        is_sharer = place == 0 or causes[place] != causes[place - 1]
        if is_sharer and slot_of[user] != NO_SLOT:
            slots[count], cause[count], distance[count] = slot_of[user], causes[place], SELF
            count += 1
        for edge in range(audience.start[user], audience.end[user]):
            slots[count], cause[count] = audience.target[edge], causes[place]
            distance[count] = FOLLOWER if is_sharer else FURTHER
            count += 1
    return slots[:count], cause[:count], distance[:count]
