from dataclasses import replace

import numpy as np
import pytest

from replay.paper import capped
from replay.paper.setting import SAMPLED, Plan
from replay.paper.spread import World


def test_with_fading_shares_priority_leaves_under_half_of_first_comes_shares(monkeypatch):
    monkeypatch.setattr(capped, "HALF_LIVES", {"fading": 6})
    [results] = capped.measure(SAMPLED, Plan(caps=(30,), capped_runs=1, fractions=(0.05,)))
    first_come, best_connected, ours = (result.shares[0] for result in results)
    assert ours < min(first_come / 2, best_connected)


def test_a_fading_share_crosses_an_edge_as_often_as_its_total_hazard_says():
    outbreak = replace(SAMPLED, users=300, claims=20, half_life=6 * SAMPLED.tick)
    crossed = np.mean(World.draw(outbreak, 0).delays <= outbreak.ticks)
    assert crossed == pytest.approx(1 - 0.99 ** (1 / (1 - 0.5 ** (1 / 6))), rel=0.06)
