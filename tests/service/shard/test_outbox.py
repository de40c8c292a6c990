import random

import numpy as np
import pytest

from scheduler.core.arrays import texts
from scheduler.core.deliveries import ROW, Deliveries, Reason, Subject
from scheduler.core.events import Content
from scheduler.core.limits import Limits
from scheduler.core.network.ids import IdTable
from scheduler.service.shard.outbox import Outbox, PriorityOutbox

NAMES = IdTable(texts(["nobody", "celebrity"]))
LIMITS = Limits(deliveries_per_commit=2_000, queue_slice=50, low_priority_fan_out=200, max_owed=8_000)


def numbered(first, count, followee=0, reason=Reason.EXPOSED, content=None):
    """Deliveries told apart by their times."""
    rows = np.zeros(count, ROW)
    rows["time"], rows["followee"], rows["reason"] = np.arange(first, first + count), followee, reason
    return Deliveries(NAMES, [Subject("claim", 0, content)], rows)


def times(parts):
    return [time for part in parts for time in part.rows["time"].tolist()]


def test_an_ordinary_exposure_overtakes_a_large_fan_out_and_a_tick():
    outbox = PriorityOutbox(LIMITS)
    outbox.add(numbered(100, 5_000, followee=1))
    outbox.add(numbered(6_000, 10, reason=Reason.SCHEDULED))
    outbox.add(numbered(0, 3))
    assert times(outbox.take()) == [0, 1, 2, *range(100, 151)]
    outbox.add(numbered(3, 1))
    assert times(outbox.take()) == [3, *range(151, 201)]


@pytest.mark.parametrize(("is_old", "queued"), [(False, 50 + 100), (True, 50 + 400)])
def test_the_queue_keeps_up_with_the_traffic_and_gets_more_room_once_it_is_old(is_old, queued):
    outbox = PriorityOutbox(LIMITS)
    outbox.add(numbered(0, 700, followee=1))
    outbox.add(numbered(0, 200))
    assert len(times(outbox.take(backlog_is_old=is_old))) == 200 + queued


def test_a_full_queue_fills_the_commit():
    outbox = PriorityOutbox(LIMITS)
    outbox.add(numbered(0, LIMITS.max_owed, followee=1))
    assert len(times(outbox.take())) == LIMITS.deliveries_per_commit


def test_more_is_needed_only_once_the_queue_would_not_fill_the_next_commit():
    outbox, needed = PriorityOutbox(LIMITS), []
    outbox.add(numbered(0, 180, reason=Reason.SCHEDULED))
    for _ in range(4):
        outbox.add(numbered(0, 1))
        outbox.take()
        needed.append(outbox.needs_more)
    assert needed == [False, False, True, True]


def test_early_deliveries_do_not_pile_up_under_steady_traffic():
    outbox = PriorityOutbox(LIMITS)
    outbox.add(numbered(0, 400, reason=Reason.EARLY))
    assert len(times(outbox.take())) == 400


def test_a_transaction_takes_fewer_deliveries_if_their_content_is_long():
    outbox = Outbox(Limits())
    outbox.add(numbered(0, 50_000, content=Content(text="x" * 60_000)))
    assert 0 < len(times(outbox.take())) * 60_000 < 100e6


@pytest.mark.parametrize("kind", [Outbox, PriorityOutbox])
@pytest.mark.parametrize("seed", range(5))
def test_everything_is_taken_once_though_it_is_restored_at_random(seed, kind):
    rng, outbox, log, taken, total = random.Random(seed), kind(LIMITS), [], [], 0
    for _ in range(30):
        count = rng.choice([0, 0, 5, 300, 4_500])
        outbox.add(numbered(total, count, reason=rng.choice(list(Reason))))
        total += count
        taken += times(outbox.take())
        log.append((outbox.checkpoint(), outbox.owed))
        if rng.random() < 0.4:
            outbox = kind(LIMITS)
            for queued, owed in log:
                outbox.restore(queued, owed)
    while len(outbox):
        taken += times(outbox.take())
    assert (taken if kind is Outbox else sorted(taken)) == list(range(total))
