"""One shard at ten million users, and at a hundred follows a user: its tick, and a formula for its memory."""

import pickle
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import numpy as np

from replay.sources.scenarios import PLATFORM
from scheduler.core.engine import Engine
from scheduler.core.events import in_steps
from scheduler.core.warm_up import warm_up
from tests.benchmarks.footprint import begin_peak
from tests.benchmarks.harness import (
    DAEMON_SETTINGS,
    SHARES_PER_CHANGE,
    by_tick,
    changes,
    in_new_process,
    memory,
    timed,
    whole_tick,
)

#: Users, and follows for each. The others are measured beside the first.
SIZES = [(1_000_000, 10), (10_000_000, 10), (1_000_000, 100)]
#: The first ticks fill the backlogs and are not counted.
TICKS, COUNTED = 12, 7
MIB = 2**20


class Run(NamedTuple):
    users: int
    follows: int
    #: The most that were pending after any tick.
    pairs: int
    tick_seconds: float
    #: In MiB: before the graph is loaded, before the first event, and at the peak of the ticks.
    empty: float
    ready: float
    peak: float


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    runs = []
    for users, follows_each in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            in_new_process(_write, Path(folder) / "scenario", users // (50 if quick else 1), follows_each)
            runs.append(in_new_process(_run, Path(folder) / "scenario"))
        print(runs[-1], file=sys.stderr)
    rows, first = [], runs[0]
    for run in runs[1:]:
        size = f"{run.users:,} users, {run.follows:,} follows and {run.pairs:,} pending pairs"
        rows.append((f"A tick with {size}, beside the smallest", run.tick_seconds, first.tick_seconds, "s"))
        rows.append(("Peak memory there, beside the smallest", run.peak, first.peak, "MiB"))
    sizes = np.array([(run.users, run.follows, run.pairs) for run in runs], float)
    graph = np.linalg.lstsq(sizes[:, :2], [MIB * (run.ready - run.empty) for run in runs])[0]
    growth = np.linalg.lstsq(sizes[:, 2:], [MIB * (run.peak - run.ready) for run in runs])[0]
    empty, factors = mean(run.empty for run in runs), [*graph, *growth]
    formula = "{:,.0f} MiB + {:.0f} B a user + {:.0f} B a follow + {:.0f} B a pair".format(empty, *factors)
    for run, fitted in zip(runs, empty + sizes @ factors / MIB, strict=True):
        rows.append((f"{formula}, beside the peak with {run.follows:,} follows", fitted, run.peak, "MiB"))
    return rows


def _write(path, users, follows_each):
    """In a process of its own, whose memory is not counted."""
    recording, guarded = replace(PLATFORM, users=users, mean_degree=follows_each).simulate(seed=1)
    ticks = [(at, shares[np.arange(len(shares))]) for at, shares in by_tick(*recording.events)[:TICKS]]
    with path.open("wb") as file:
        pickle.dump((recording.graph, guarded, ticks), file, pickle.HIGHEST_PROTOCOL)


def _run(path):
    """The engine as a shard on the wall clock has it, with a checkpoint after each tick."""
    warm_up(DAEMON_SETTINGS)
    empty = begin_peak()
    with path.open("rb") as file:
        graph, guarded, ticks = pickle.load(file)
    engine = Engine(graph, DAEMON_SETTINGS, guarded, incremental=True, outcomes=True, low_latency=True)
    engine.make_editable()
    print(f"The start peaked at {memory('VmHWM'):,.0f} MiB", file=sys.stderr)
    ready, rng, follows, seconds, pairs = begin_peak(), np.random.default_rng(0), [], [], 0
    for at, shares in ticks:
        steps = list(in_steps([shares, *changes(graph, rng, follows, len(shares) // SHARES_PER_CHANGE, at)]))
        seconds.append(timed(whole_tick, engine, at, *steps)[0])
        engine.state.checkpoint()
        pairs = max(pairs, engine.view.pending_pairs)
    tick = mean(seconds[-COUNTED:])
    return Run(graph.user_count, graph.edge_count, pairs, tick, empty, ready, memory("VmHWM"))
