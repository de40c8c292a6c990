import random

import numpy as np
import pytest

from scheduler.core.arrays import texts
from scheduler.core.deliveries import ROW, Deliveries, Reason, Subject
from scheduler.core.events import Content
from scheduler.core.network.ids import IdTable
from scheduler.core.units import MINUTE
from scheduler.service.shard.outbox import Outbox
from scheduler.service.shard.pace import Pace

NAMES = IdTable(texts(["nobody", "celebrity"]))


@pytest.fixture
def pace():
    return Pace(MINUTE, 0)


def numbered(first, count, followee=0, reason=Reason.EXPOSED, content=None):
    """Deliveries told apart by their times."""
    rows = np.zeros(count, ROW)
    rows["time"], rows["followee"], rows["reason"] = np.arange(first, first + count), followee, reason
    return Deliveries(NAMES, [Subject("claim", 0, content)], rows)


def times(parts):
    return [time for part in parts for time in part.rows["time"].tolist()]


def test_a_small_exposure_overtakes_a_crowd_and_a_tick(pace):
    outbox = Outbox(in_order=False)
    outbox.add(numbered(100, 50_000, followee=1))
    outbox.add(numbered(60_000, 10, reason=Reason.SCHEDULED))
    outbox.add(numbered(0, 3))
    assert times(outbox.take(pace))[:4] == [0, 1, 2, 100]
    outbox.add(numbered(3, 2))
    taken = times(outbox.take(pace))
    assert taken[:2] == [3, 4]
    assert 2 < len(taken) < 1_000


def test_a_crowd_is_sent_in_longer_slices_while_nothing_else_comes(pace):
    outbox = Outbox(in_order=False)
    outbox.add(numbered(0, 50_000, followee=1))
    assert [len(times(outbox.take(pace))) for _ in range(6)] == [500, 1_000, 2_000, 4_000, 5_000, 5_000]


@pytest.mark.parametrize(("reason", "places"), [(Reason.EXPOSED, 1_500), (Reason.SCHEDULED, 500)])
def test_a_crowd_keeps_up_with_the_traffic_and_a_tick_yields_to_it(pace, reason, places):
    outbox = Outbox(in_order=False)
    outbox.add(numbered(0, 7_000, followee=1, reason=reason))
    outbox.add(numbered(0, 2_000))
    assert len(times(outbox.take(pace))) == 2_000 + places


def test_more_is_wanted_only_once_the_queue_would_not_fill_the_next_commit(pace):
    outbox, wanted = Outbox(in_order=False), []
    outbox.add(numbered(0, 1_800, reason=Reason.SCHEDULED))
    for _ in range(4):
        outbox.add(numbered(0, 1))
        outbox.take(pace)
        wanted.append(outbox.runs_short)
    assert wanted == [False, False, True, True]


def test_early_deliveries_do_not_pile_up_under_steady_traffic(pace):
    outbox = Outbox(in_order=False)
    outbox.add(numbered(0, 4_000, reason=Reason.EARLY))
    assert len(times(outbox.take(pace))) == 4_000


def test_a_transaction_takes_fewer_deliveries_if_their_content_is_long(pace):
    outbox = Outbox(in_order=True)
    outbox.add(numbered(0, 50_000, content=Content(text="x" * 60_000)))
    assert 0 < len(times(outbox.take(pace))) * 60_000 < 100e6


@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_everything_is_taken_once_though_it_is_restored_at_random(pace, seed, in_order):
    rng, outbox, log, taken, total = random.Random(seed), Outbox(in_order=in_order), [], [], 0
    for _ in range(30):
        count = rng.choice([0, 0, 5, 3_000, 45_000])
        outbox.add(numbered(total, count, reason=rng.choice(list(Reason))))
        total += count
        taken += times(outbox.take(pace))
        log.append((outbox.checkpoint(), outbox.owed))
        if rng.random() < 0.4:
            outbox = Outbox(in_order=in_order)
            for queued, owed in log:
                outbox.restore(queued, owed)
    while len(outbox):
        taken += times(outbox.take(pace))
    assert (taken if in_order else sorted(taken)) == list(range(total))
