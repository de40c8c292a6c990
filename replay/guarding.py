"""Whom to guard, when it cannot be everyone: filter the graph's users, rank them, take the top."""

import math
from enum import StrEnum

import numpy as np

from replay.recording import Recording
from scheduler.core.arrays import Doubles, Longs, Texts, texts
from scheduler.core.errors import InputError
from scheduler.core.events import Erase
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.loaded_graph import LoadedGraph

#: A centrality that needs every shortest path takes them from this many random users, if there are more.
PIVOTS = 500


class Ranking(StrEnum):
    FOLLOWERS = "followers"
    PAGERANK = "pagerank"
    BETWEENNESS = "betweenness"
    HARMONIC = "harmonic"
    RANDOM = "random"


def eligible(recording: Recording, min_followees: int = 0, min_shares: int = 0) -> Longs:
    """The graph's users, by number, who follow this many people and shared this many different claims.

    Whoever the recording erases is left out. Only their own `guard` event may bring them back.
    """
    passes = recording.graph.followee_counts() >= min_followees
    erased = recording.graph.names.find(texts(e.user for e in recording.events if isinstance(e, Erase)))
    passes[erased[erased != UNKNOWN]] = False
    if min_shares:
        passes &= _claims_shared(recording) >= min_shares
    return np.flatnonzero(passes)


def part_of(total: int, fraction: float) -> int:
    """Rounded up, so that a small fraction of a small graph still selects someone."""
    if not 0 <= fraction <= 1:
        raise InputError(f"fraction must be from 0 to 1, not {fraction}")
    return math.ceil(round(total * fraction, 6))  # 100 * 0.07 is just above 7 in floating point.


def top(
    graph: LoadedGraph, among: Longs, count: int, by: Ranking = Ranking.FOLLOWERS, seed: int = 0
) -> Texts:
    """The first `count` of `among`, best first. Ties go to more followers, and then to the lower id."""
    scores = _scores(graph, by, seed)
    order = np.lexsort((among, -graph.follower_counts()[among], -scores[among]))
    return graph.ids.take(among[order[:count]])


def _claims_shared(recording: Recording) -> Longs:
    graph, shares = recording.graph, recording.shares()
    users, claims = graph.names.find(shares.users), shares.objects.dictionary_encode().indices.to_numpy()
    pairs = np.unique((claims.astype(np.int64) * graph.user_count + users)[users != UNKNOWN])
    return np.bincount(pairs % max(graph.user_count, 1), minlength=graph.user_count)


def _scores(graph: LoadedGraph, by: Ranking, seed: int) -> Doubles:
    rng = np.random.default_rng(seed)
    if by is Ranking.FOLLOWERS:
        return graph.follower_counts().astype(np.float64)
    if by is Ranking.RANDOM:
        return rng.random(graph.user_count)

    import networkx as nx  # Slow to import, and the rankings above do without it.

    # Edges point from follower to followee, against the flow of claims. networkx credits the head of an
    # edge, so this way round the credit goes to those whom a claim can spread from.
    follows = nx.DiGraph()
    follows.add_nodes_from(range(graph.user_count))
    follows.add_edges_from(zip(graph.followers.tolist(), graph.followees().tolist(), strict=True))
    pivots = rng.permutation(graph.user_count)[:PIVOTS].tolist()
    if by is Ranking.PAGERANK:
        centrality = nx.pagerank(follows, tol=1e-6 / max(len(follows), 1), max_iter=1_000)
    elif by is Ranking.BETWEENNESS:
        centrality = nx.betweenness_centrality(follows, len(pivots), seed=seed)
    else:
        centrality = nx.harmonic_centrality(follows, sources=pivots)
    return np.array([centrality[user] for user in range(graph.user_count)], np.float64)
