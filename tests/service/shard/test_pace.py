"""On a made-up cluster, where a commit takes a fixed time and so much more for each delivery."""

import pytest

from scheduler.core.units import HOUR, MINUTE
from scheduler.service.shard.pace import Pace

EMPTY_COMMIT = 0.02


def drain(queued, *, exposures, cost, tick=MINUTE, is_behind=False):
    """Each commit's start and length until the queue is empty, with so many `exposures` a second."""
    pace, commits, at, took = Pace(tick, 0), [], 0, EMPTY_COMMIT
    while queued > 0:
        pace.observe(at, last_commit=took, has_backlog=True, is_behind=is_behind)
        urgent = int(exposures * took)
        places = pace.places(urgent=urgent, queued=queued, has_exposures=False)
        took = EMPTY_COMMIT + cost * (urgent + places)
        commits.append((at, took))
        queued, at = queued - places, at + took
    return commits


def test_a_quick_client_drains_a_crowd_in_long_slices_and_brief_commits():
    commits = drain(1_000_000, exposures=1_000, cost=5e-6)
    assert len(commits) < 300
    assert max(took for _, took in commits) < 0.045


def test_a_slow_client_keeps_to_short_slices():
    assert max(took for _, took in drain(100_000, exposures=1_000, cost=50e-6)) < 0.05


@pytest.mark.parametrize("tick", [MINUTE, HOUR])
def test_under_heavy_traffic_the_queue_yields_at_first_and_catches_up_once_it_is_due(tick):
    commits = drain(2_000_000, exposures=100_000, cost=5e-6, tick=tick)
    assert max(took for at, took in commits if at < 45) < 0.05
    assert commits[-1][0] < 100  # In short slices it would take 180 s.


def test_while_input_is_behind_the_queue_yields_nothing():
    assert drain(1_000_000, exposures=100_000, cost=5e-6, is_behind=True)[-1][0] < 20


@pytest.mark.parametrize(("cost", "batch"), [(50e-6, 16_000), (7e-6, 40_000), (1e-6, 64_000)])
def test_a_batch_grows_until_its_commit_is_long(cost, batch):
    pace = Pace(MINUTE, 0)
    for _ in range(10):
        pace.begin(pace.batch / (EMPTY_COMMIT + cost * pace.batch))
    assert pace.batch == pytest.approx(batch, rel=0.01)
    pace.begin(0)
    assert pace.batch == 16_000


def test_a_new_backlog_starts_afresh():
    pace = Pace(MINUTE, 0)
    for at in range(100):
        pace.observe(at, last_commit=0.001, has_backlog=at < 99, is_behind=False)
        pace.places(urgent=1_000, queued=99 - at, has_exposures=False)
    pace.observe(100, last_commit=0.04, has_backlog=True, is_behind=False)
    assert pace.places(urgent=1_000, queued=1_000_000, has_exposures=False) == 500
