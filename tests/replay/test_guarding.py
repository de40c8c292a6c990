import networkx as nx
import numpy as np
import pytest

from replay.guarding import Ranking, eligible, part_of, top
from replay.recording import Recording
from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.core.events import Retract, Share, in_steps
from scheduler.core.network.loaded_graph import LoadedGraph


def graph_of(follows):
    return LoadedGraph.from_columns(texts(a for a, _ in follows), texts(b for _, b in follows))


def best(graph, count, by, seed=0):
    return top(graph, np.arange(graph.user_count), count, by, seed).to_pylist()


@pytest.mark.parametrize("by", [Ranking.FOLLOWERS, Ranking.PAGERANK, Ranking.HARMONIC])
def test_the_followed_outrank_one_who_follows_everybody(by):
    follows = [(f"fan{n}", "star") for n in range(4)] + [("addict", f"idol{n}") for n in range(9)]
    assert best(graph_of(follows), 1, by) == ["star"]


@pytest.mark.parametrize("by", [Ranking.PAGERANK, Ranking.HARMONIC])
def test_a_centrality_sees_past_the_first_hop(by):
    follows = [(f"{hub}{n}", hub) for hub in "abc" for n in range(4)] + [(hub, "source") for hub in "abc"]
    assert best(graph_of(follows), 1, Ranking.FOLLOWERS) == ["a"]
    assert best(graph_of(follows), 1, by) == ["source"]


def test_betweenness_finds_the_bridge():
    barbell = nx.barbell_graph(5, 1).to_directed()
    assert best(graph_of([(str(a), str(b)) for a, b in barbell.edges]), 1, Ranking.BETWEENNESS) == ["5"]


def test_random_follows_the_seed_and_a_larger_count_extends_a_smaller():
    graph = graph_of([(str(n), "star") for n in range(200)])
    assert best(graph, 20, Ranking.RANDOM, 1)[:10] == best(graph, 10, Ranking.RANDOM, 1)
    assert set(best(graph, 10, Ranking.RANDOM, 1)) != set(best(graph, 10, Ranking.RANDOM, 2))


@pytest.mark.parametrize("by", Ranking)
def test_tiny_graphs_give_everyone_they_have(by):
    assert best(graph_of([]), 5, by) == []
    assert sorted(best(graph_of([("a", "b")]), 5, by)) == ["a", "b"]


def test_filters_count_followees_and_different_claims():
    graph = graph_of([("twice", "star"), ("again", "star"), ("silent", "star")])
    shares = [("twice", "x"), ("again", "x"), ("again", "x"), ("star", "x"), ("star", "y"), ("stranger", "y")]
    events = [*(Share(*share, 1) for share in shares), Retract("z", 2), Share("twice", "y", 3)]
    recording = Recording(graph, list(in_steps(events)))

    def passing(*rules):
        return graph.ids.take(eligible(recording, *rules)).to_pylist()

    assert passing(1, 0) == ["again", "silent", "twice"]
    assert passing(0, 2) == ["star", "twice"]
    assert passing(1, 2) == ["twice"]


def test_a_fraction_rounds_up_but_not_by_a_floating_point_error():
    assert [part_of(100, fraction) for fraction in (0, 0.001, 0.07, 1)] == [0, 1, 7, 100]
    with pytest.raises(InputError, match="from 0 to 1"):
        part_of(100, 5)
