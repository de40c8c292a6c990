"""The follow graph as it was loaded: immutable, and shared by every engine in a process."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Floats, Ints, Texts, kernel, texts
from scheduler.core.model import hazards
from scheduler.core.network.adjacency import NO_WEIGHTS
from scheduler.core.network.ids import IdTable


@dataclass(frozen=True, eq=False)
class LoadedGraph:
    """Who follows whom, as CSR arrays that point the way claims flow: from followee to followers.

    Users are numbered in the order of their ids and each user's followers are sorted, so the order of a
    file's lines cannot affect the rounding of a floating-point sum, and hence a delivery.
    """

    ids: Texts
    #: The followers of user `u` are `followers[indptr[u] : indptr[u + 1]]`.
    indptr: Ints
    followers: Ints
    #: By edge, the chance per tick that a claim crosses it. NaN, or no array, leaves it to the model.
    probability: Floats | None = None
    #: By attribute of the nodes, their other names, so that a warning can suggest one that the events use.
    other_names: Mapping[str, list[str]] = field(default_factory=dict)

    @classmethod
    def from_numbers(
        cls, ids: Texts, follower: Ints, followee: Ints, probability: Floats | None = None
    ) -> "LoadedGraph":
        """Build from edges given as indices into the distinct `ids`. Drops self-loops and later repeats."""
        order = pc.sort_indices(ids).to_numpy()
        rank = np.empty(len(ids), np.int32)
        rank[order] = np.arange(len(ids), dtype=np.int32)
        follower, followee = rank[follower], rank[followee]
        edges = np.flatnonzero(follower != followee).astype(np.int32)
        edges = stable_order(followee, stable_order(follower, edges, len(ids)), len(ids))
        follower, followee = follower[edges], followee[edges]
        first = np.ones(len(edges), np.bool_)
        first[1:] = (follower[1:] != follower[:-1]) | (followee[1:] != followee[:-1])
        indptr = np.searchsorted(followee[first], np.arange(len(ids) + 1, dtype=np.int32)).astype(np.int32)
        if probability is not None:
            probability = np.asarray(probability, np.float32)[edges[first]]
        return cls(ids.take(order), indptr, follower[first], probability)

    @classmethod
    def from_columns(
        cls, follower: Texts, followee: Texts, probability: Floats | None = None, loners: Iterable[str] = ()
    ) -> "LoadedGraph":
        """Build from two columns of ids. `loners` are extra users, who need not have an edge."""
        encoded = pa.concat_arrays([follower, followee, texts(loners)]).dictionary_encode()
        numbers, count = encoded.indices.to_numpy(), len(follower)
        return cls.from_numbers(encoded.dictionary, numbers[:count], numbers[count : 2 * count], probability)

    @cached_property
    def names(self) -> IdTable:
        return IdTable(self.ids)

    @property
    def user_count(self) -> int:
        return len(self.ids)

    @property
    def edge_count(self) -> int:
        return len(self.followers)

    def followees(self) -> Ints:
        """The followee of each edge, parallel to `followers`."""
        return np.repeat(np.arange(self.user_count, dtype=np.int32), self.follower_counts())

    def follower_counts(self) -> Ints:
        return np.diff(self.indptr)

    def followee_counts(self) -> Ints:
        return np.bincount(self.followers, minlength=self.user_count).astype(np.int32)

    @cached_property
    def own_hazards(self) -> Floats:
        """By edge, the hazard -ln(1 - `probability`). Empty if no edge has a probability."""
        if self.probability is None or np.isnan(self.probability).all():
            return NO_WEIGHTS
        return hazards(self.probability)


@kernel
def stable_order(keys: Ints, items: Ints, key_count: int) -> Ints:
    """`items` in the order of `keys[item]`, by a counting sort."""
    next_place = np.zeros(key_count + 1, np.int32)
    for item in items:
        next_place[keys[item] + 1] += 1
    for key in range(key_count):
        next_place[key + 1] += next_place[key]
    result = np.empty_like(items)
    for item in items:
        result[next_place[keys[item]]] = item
        next_place[keys[item]] += 1
    return result
