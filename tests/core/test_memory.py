"""Memory follows what is live. Counted in bytes allocated, which does not depend on the machine."""

import gc
import sys
import tracemalloc

import numpy as np
import pytest

from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.events import Content, Follow, Prebunk, Share, Unfollow
from scheduler.core.limits import Limits
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.warm_up import warm_up
from tests.core.worlds import START, TICK


@pytest.fixture
def allocated():
    def measure():
        gc.collect()
        # The type cache keeps up to 4,096 of the names that numba looks up.
        sys._clear_type_cache()  # noqa: SLF001
        return tracemalloc.get_traced_memory()[0]

    warm_up(Settings())
    tracemalloc.start()
    yield measure
    tracemalloc.stop()


def random_graph(users, rng):
    ends = rng.integers(users, size=(2, 5 * users), dtype=np.int32)
    return LoadedGraph.from_numbers(
        texts(map(str, range(users))), *ends, np.full(5 * users, 0.01, np.float32)
    )


def test_memory_is_flat_over_ten_ttls(allocated):
    rng = np.random.default_rng(0)
    engine, sizes = Engine(random_graph(2000, rng), Settings(claim_ttl=3 * TICK), incremental=True), []
    for tick in range(30):
        users = [*map(str, rng.integers(2000, size=300)), *(f"stranger {tick} {n}" for n in range(30))]
        shares = [Share(user, f"{tick} {n % 10}", START + tick * TICK) for n, user in enumerate(users)]
        assert sum(map(len, event_time.run(engine, shares))) > 0
        engine.state.checkpoint()
        engine.state.release_users()
        if tick % 3 == 2:
            sizes.append(allocated())
    assert sizes[-1] < 1.05 * sizes[2]


def test_a_small_claim_costs_less_than_a_bit_a_user(allocated):
    users, rng = 200_000, np.random.default_rng(0)
    engine, sizes = Engine(random_graph(users, rng), Settings()), []
    for tick in range(2):
        shares = [Share(str(rng.integers(users)), f"{tick} {n}", START + tick * TICK) for n in range(200)]
        assert sum(map(len, event_time.run(engine, shares))) > 0
        sizes.append(allocated())
    assert (sizes[1] - sizes[0]) / 200 < users / 8 / 4


def test_contents_and_unknown_users_take_no_more_room_as_time_passes():
    settings = Settings(claim_ttl=8 * TICK, max_claims=20, limits=Limits(contents_kept=100, shares_kept=10))
    graph = random_graph(50, np.random.default_rng(0))
    engine, stored = Engine(graph, settings, incremental=True), []
    for tick in range(200):
        time = START + tick * TICK
        events = [
            *(Prebunk(f"unshared {tick} {n}", Content("Title"), time) for n in range(5)),
            *(Share(f"stranger {tick} {n}", "evergreen", time) for n in range(20)),
            Follow(f"visitor {tick}", "0", time),
            Unfollow(f"visitor {tick}", "0", time),
        ]
        assert all(
            delivery.claim == "evergreen" for part in event_time.run(engine, events) for delivery in part
        )
        stored.append(engine.state.checkpoint(begin_snapshot=True))
        engine.state.release_users()
    kept = list(filter(None, stored[-1].notes.values()))
    assert len(kept) < 110
    assert len(stored[-1].ids) < 300
    assert engine.view.id_count < 500
    assert engine.totals.dropped_notes == 1_000 - len(kept)
