"""The `platform` scenario, a tick at a time, and what the benchmarks on it have in common."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

from replay.sources.scenarios import PLATFORM
from scheduler.core import event_time
from scheduler.core.events import Activity, Follow, Unfollow
from scheduler.core.settings import Settings

TICK = PLATFORM.tick
DAEMON_SETTINGS = Settings(solver="glop")
#: Where the graph changes, a follow or an unfollow comes with so many shares.
SHARES_PER_CHANGE = 10


def users(quick: bool) -> int:
    return 50_000 if quick else PLATFORM.users


def scenario(quick: bool):
    """The graph, the guarded users, and each tick's closing instant with its shares."""
    recording, guarded = replace(PLATFORM, users=users(quick)).simulate(seed=1)
    [shares] = recording.events
    return recording.graph, guarded, by_tick(shares)


def by_tick(shares: Activity) -> list[tuple[int, Activity]]:
    first, last = (-(-int(shares.times[end]) // TICK) * TICK for end in (0, -1))
    return [
        (at, shares[slice(*shares.times.searchsorted([at - TICK, at], "right"))])
        for at in range(first, last + 1, TICK)
    ]


def changes(graph, rng, made, count, at):
    """Follows, and as many unfollows of the ones that were `made` before."""
    ended = made[: count // 2]
    made[:] = [
        graph.ids.take(pair).to_pylist() for pair in rng.integers(graph.user_count, size=(count // 2, 2))
    ]
    return [*(Unfollow(*edge, at) for edge in ended), *(Follow(*edge, at) for edge in made)]


def whole_tick(engine, at: int, *steps) -> list:
    return [*(event_time.feed(engine, steps)), *event_time.advance(engine, at)]


def timed(work: Callable, *arguments):
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def memory(field: str, process: int | str = "self") -> float:
    """A process's resident MiB, now (`VmRSS`) or at its peak (`VmHWM`). Linux only."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{process}/status").read_text().splitlines())
    return int(status[field].split()[0]) / 1024


def in_new_process(work: Callable, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def run_command(folder: Path, cache: str, program: str, *arguments: str, source: str = os.devnull):
    """Seconds, peak MiB and the end of standard output. Each `cache` starts without any parsed graph."""
    start, output = time.perf_counter(), b""
    with (
        (folder / source).open("rb") as given,
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            [Path(sys.executable).with_name(program), *arguments],
            cwd=folder,
            env={**os.environ, "XDG_CACHE_HOME": str(folder / cache)},
            stdin=given,
            stdout=subprocess.PIPE,
            stderr=errors,
        ) as process,
    ):
        while more := process.stdout.read(1 << 20):
            output = more
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            raise RuntimeError(f"{program} {' '.join(arguments)} failed: {errors.read().decode()}")
    return time.perf_counter() - start, usage.ru_maxrss / 1024, output
