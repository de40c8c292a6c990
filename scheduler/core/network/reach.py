"""Breadth-first searches of the follow graph, to a bounded number of hops."""

import numpy as np

from scheduler.core.arrays import Bytes, IntList, Ints, as_array, distinct, inner, kernel, new_list, with_room
from scheduler.core.network.adjacency import Adjacency, Rows
from scheduler.core.network.live_graph import LiveGraph


class Reach:
    """Finds the users within some hops of others. Not thread-safe: all searches share one scratch array."""

    def __init__(self, network: LiveGraph) -> None:
        self._network = network
        self._marks: Bytes = np.zeros(0, np.uint8)

    @property
    def marks(self) -> Bytes:
        """By user: nonzero if the search under way has visited them. All are zero between searches."""
        self._marks = with_room(self._marks, len(self._network.names))
        return self._marks

    def within(self, edges: Adjacency, origins: Ints, hops: int) -> Ints:
        """The origins and the users within `hops` of any of them, ascending."""
        return distinct(_within(edges.rows, origins, hops, self.marks) if hops > 0 else origins)


@inner
def walk(edges: Rows, origin: int, hops: int, marks: Bytes, found: IntList) -> None:
    """Append to `found` the origin and then the users within `hops` of it, nearest first.

    `marks[user]` becomes one more than the hops that were left on reaching them. So a user whom an earlier
    walk has gone through with as many hops left is not found again, until the marks are cleared.
    """
    head = len(found)
    found.append(np.int32(origin))
    marks[origin] = hops + 1
    while head < len(found) and marks[found[head]] > 1:
        user = found[head]
        for neighbour in edges.target[edges.start[user] : edges.end[user]]:
            if marks[neighbour] < marks[user] - 1:
                marks[neighbour] = marks[user] - 1
                found.append(neighbour)
        head += 1


@inner
def clear(marks: Bytes, found: IntList) -> None:
    for user in found:
        marks[user] = 0
    found.clear()


@kernel
def _within(edges: Rows, origins: Ints, hops: int, marks: Bytes) -> Ints:
    found = new_list()
    for origin in origins:
        walk(edges, origin, hops, marks, found)
    users = as_array(found)
    clear(marks, found)
    return users
