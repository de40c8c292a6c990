from dataclasses import replace

import numpy as np
import pytest

from replay.paper.mean_arrival import SAMPLES, MeanArrival, arrival_samples
from replay.paper.setting import SETTINGS
from replay.recording import Recording
from scheduler.core.arrays import texts
from scheduler.core.events import Share, in_steps
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import LONGEST_WAIT


def graph_of(probability, *follows):
    followers, followees = map(texts, zip(*follows, strict=True))
    return LoadedGraph.from_columns(followers, followees, np.full(len(follows), probability, np.float32))


def test_samples_add_a_geometric_wait_for_each_hop_and_stop_at_the_horizon():
    graph = graph_of(0.1, "ab", "bc", "cd", "ea")
    rng = np.random.default_rng(0)
    samples = np.hstack([arrival_samples(graph, 0, 2, rng) for _ in range(2_000 // SAMPLES)])
    assert samples.mean(axis=1) == pytest.approx([0, 10, 20, LONGEST_WAIT, LONGEST_WAIT], rel=0.06)


def sent_to_a(probability, *shares):
    """`a` follows `b`, who follows `c`."""
    events = [Share(user, claim, tick * SETTINGS.tick) for tick, user, claim in shares]
    recording = Recording(graph_of(probability, "ab", "bc"), list(in_steps(events)))
    parts = MeanArrival(recording, SETTINGS, texts("a"), seed=0).run()
    return [(sent.time // SETTINGS.tick, sent.claim, sent.reason.label) for part in parts for sent in part]


def test_the_deadline_is_the_users_own_share_so_the_exposure_comes_first():
    # With certain edges `b` shares after one tick and `a` after two, so the second claim seems able to wait.
    sent = sent_to_a(1, (1, "c", "x"), (1, "c", "y"), (2, "b", "x"), (2, "b", "y"))
    assert sent == [(1, "x", "scheduled"), (2, "y", "exposed")]


def test_a_near_claim_goes_before_an_older_one_that_is_far():
    follows = graph_of(1, "ab", "bc", "cd")
    events = [Share("d", "far", 0), Share("c", "near", 1)]
    settings = replace(SETTINGS, horizon=3)
    parts = MeanArrival(Recording(follows, list(in_steps(events))), settings, texts("a"), seed=0).run()
    assert [sent.claim for part in parts for sent in part] == ["near"]
