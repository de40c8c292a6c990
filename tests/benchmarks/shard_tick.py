"""A tick as a shard runs it: the daemon's settings, one core, and a graph that changes."""

import sys
from dataclasses import replace
from statistics import mean

import numpy as np

from replay.sources.scenarios import PLATFORM
from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.events import in_steps
from scheduler.core.warm_up import warm_up
from tests.benchmarks.harness import (
    DAEMON_SETTINGS,
    SHARES_PER_CHANGE,
    TICK,
    by_tick,
    changes,
    timed,
    users,
    whole_tick,
)

#: The first ticks fill the backlogs and are not counted.
TICKS, COUNTED, IDLE_TICKS = 25, 20, 5


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    warm_up(DAEMON_SETTINGS)
    return [row for count in (30_000, users(quick)) for row in _rows(count)]


def _rows(count):
    recording, guarded = replace(PLATFORM, users=count).simulate(seed=1)
    graph, [shares] = recording.graph, recording.events
    glop, formula = (
        Engine(graph, each, guarded)
        for each in (DAEMON_SETTINGS, replace(DAEMON_SETTINGS, solver="closed-form"))
    )
    seconds, rng, made = {glop: [], formula: []}, np.random.default_rng(0), []
    ticks = by_tick(shares)[:TICKS]
    for number, (at, shares) in enumerate(ticks):
        steps = list(in_steps([shares, *changes(graph, rng, made, len(shares) // SHARES_PER_CHANGE, at)]))
        sent = []
        for engine in (glop, formula)[:: 1 if number % 2 else -1]:
            taken, deliveries = timed(whole_tick, engine, at, *steps)
            seconds[engine].append(taken)
            sent.append(Deliveries.join(deliveries).rows)
        if not np.array_equal(*sent):
            raise RuntimeError(f"the solvers disagree in tick {number + 1}")
    print(f"{count:,} users: GLOP solved {glop.totals.lps['glop'] / TICKS:,.0f} LPs a tick", file=sys.stderr)
    busy, closed = (mean(seconds[engine][-COUNTED:]) for engine in (glop, formula))
    pairs = glop.view.pending_pairs
    idle = mean(timed(whole_tick, glop, at + later * TICK)[0] for later in range(1, IDLE_TICKS + 1))
    return [
        (f"A shard's tick at {count:,} users ({pairs:,} pairs), beside the closed form", busy, closed, "s"),
        ("There, a tick with no news while backlogs drain, beside a busy one", idle, busy, "s"),
    ]
