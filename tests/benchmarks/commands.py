"""The commands on `platform`'s files, each in a process of its own, from start to exit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.harness import users


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _replay(folder / "warm", 2_000)
        tenth, _ = _replay(folder / "tenth", users(quick) // 10)
        whole, peak = _replay(folder / "whole", users(quick))
        files = ["--graph", "graph.csv", "--users", "users.txt"]
        first, again = (
            _run(folder / "whole", "daemon", "prebunk-scheduler", "run", *files)[0] for _ in range(2)
        )
    return [
        ("`prebunk-replay run`, beside a tenth of the users", whole, tenth, "s"),
        ("Its peak memory, beside 2 GiB", peak, 2048, "MiB"),
        ("A daemon's second start, beside its first", again, first, "s"),
    ]


def _replay(folder: Path, count: int) -> tuple[float, float]:
    folder.mkdir()
    _run(
        folder,
        "replay",
        "prebunk-replay",
        "simulate",
        "--scenario=platform",
        f"--user-count={count}",
        "--out=.",
    )
    files = ["--graph", "graph.csv", "--events", "events.jsonl", "--users", "users.txt"]
    seconds, peak, output = _run(folder, "replay", "prebunk-replay", "run", *files, "--json")
    print(f"{count:,} users: {json.dumps(json.loads(output))}", file=sys.stderr)
    return seconds, peak


def _run(folder: Path, cache: str, program: str, *arguments: str) -> tuple[float, float, bytes]:
    """Seconds, peak MiB and standard output. Each `cache` starts without any parsed graph."""
    start = time.perf_counter()
    with subprocess.Popen(
        [Path(sys.executable).with_name(program), *arguments],
        cwd=folder,
        env={**os.environ, "XDG_CACHE_HOME": str(folder / cache)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{program} {' '.join(arguments)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024, output
