"""What a shard costs beside the whole, and memory with many small claims and over a long run."""

import ctypes
import gc
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.events import Activity
from scheduler.core.warm_up import warm_up
from tests.benchmarks.harness import (
    DAEMON_SETTINGS,
    TICK,
    in_new_process,
    memory,
    scenario,
    timed,
    whole_tick,
)

SMALL_CLAIMS, SHARES_EACH = 10_000, 3


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    quarter, whole = (in_new_process(_shard, quick, count) for count in (4, 1))
    peak, pairs, busy, quiet = in_new_process(_small_claims, quick)
    second, tenth = in_new_process(_long_run)
    return [
        ("One shard of four, CPU time, beside all users", quarter[0], whole[0], "s"),
        ("One shard of four, peak memory beyond the graph, beside all users", quarter[1], whole[1], "MiB"),
        (f"Peak memory, all guarded, 10,000 small claims ({pairs:,} pairs), beside 2 GiB", peak, 2048, "MiB"),
        ("There, a tick with nothing new or due, beside the one that starts them", quiet, busy, "s"),
        ("Peak memory after ten TTLs, beside after two", tenth, second, "MiB"),
    ]


def begin_peak() -> float:
    """Resident MiB without what loading has freed, which would hide growth. The peak counts from here."""
    gc.collect()
    pa.default_memory_pool().release_unused()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return memory("VmRSS")


def _shard(quick: bool, count: int) -> tuple[float, float]:
    graph, guarded, ticks = scenario(quick)
    warm_up(DAEMON_SETTINGS)
    graph.names.find(guarded)
    before, start = begin_peak(), time.process_time()
    engine = Engine(graph, DAEMON_SETTINGS, guarded, shard=(0, count))
    for at, shares in ticks:
        whole_tick(engine, at, shares)
    return time.process_time() - start, memory("VmHWM") - before


def _small_claims(quick: bool) -> tuple[float, int, float, float]:
    graph, _, [(at, _), *_] = scenario(quick)
    warm_up(DAEMON_SETTINGS)
    sharers = np.random.default_rng(0).integers(graph.user_count, size=SMALL_CLAIMS * SHARES_EACH)
    claims = texts(f"c{number % SMALL_CLAIMS}" for number in range(len(sharers)))
    engine = Engine(graph, DAEMON_SETTINGS)
    busy, _ = timed(
        whole_tick, engine, at, Activity.of_shares(graph.ids.take(sharers), claims, np.full(len(sharers), at))
    )
    pairs = engine.view.pending_pairs
    for ahead in range(1, 4):
        list(event_time.advance(engine, at + ahead * TICK))
    # Ten days on, the claims are still active but have faded, and every backlog is at rest.
    list(engine.close_tick(at + 14_400 * TICK))
    list(event_time.advance(engine, at + 14_401 * TICK))
    quiet, _ = timed(list, engine.close_tick(at + 14_402 * TICK))
    return memory("VmHWM"), pairs, busy, quiet


def _long_run() -> tuple[float, float]:
    """On the small graph. Each claim is shared for one tick, and forgotten ten ticks later."""
    graph, guarded, ticks = scenario(quick=True)
    engine, sizes = Engine(graph, replace(DAEMON_SETTINGS, claim_ttl=10 * TICK), guarded), []
    for at, shares in ticks:
        claims = texts(f"{name} {at}" for name in shares.objects.to_pylist())
        whole_tick(engine, at, Activity.of_shares(shares.users, claims, shares.times))
        sizes.append(memory("VmHWM"))
    return sizes[19], sizes[99]
