"""The commands on `platform`'s files, each in a process of its own, from start to exit."""

import json
import random
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.harness import SHARES_PER_CHANGE, run_command, users


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _replay(folder / "warm", 2_000)
        tenth, _ = _replay(folder / "tenth", users(quick) // 10)
        whole, peak = _replay(folder / "whole", users(quick))
        files = ["--graph", "graph.csv", "--users", "users.txt"]
        first, again = (
            run_command(folder / "whole", "daemon", "prebunk-scheduler", "run", *files)[0] for _ in range(2)
        )
        live, live_peak = _daemon_with_follows(folder / "whole", users(quick), files)
    return [
        ("`prebunk-replay run`, beside a tenth of the users", whole, tenth, "s"),
        ("Its peak memory, beside 2 GiB", peak, 2048, "MiB"),
        ("A daemon's second start, beside its first", again, first, "s"),
        ("The daemon on a pipe, with follows, beside `prebunk-replay run` without", live, whole, "s"),
        ("Its peak memory, beside the replay's", live_peak, peak, "MiB"),
    ]


def _daemon_with_follows(folder: Path, count: int, files: list[str]) -> tuple[float, float]:
    anyone = random.Random(0).randrange
    with (folder / "events.jsonl").open() as shares, (folder / "live.jsonl").open("w") as live:
        for number, line in enumerate(shares):
            live.write(line)
            if number % SHARES_PER_CHANGE == 0:
                edge = {"follower": str(anyone(count)), "followee": str(anyone(count))}
                print(json.dumps({"type": "follow", **edge, "time": json.loads(line)["time"]}), file=live)
    arguments = "run", *files, "--clock=event", "--http=127.0.0.1:0"
    return run_command(folder, "daemon", "prebunk-scheduler", *arguments, source="live.jsonl")[:2]


def _replay(folder: Path, count: int) -> tuple[float, float]:
    folder.mkdir()
    run_command(
        folder,
        "replay",
        "prebunk-replay",
        "simulate",
        "--scenario=platform",
        f"--user-count={count}",
        "--out=.",
    )
    files = ["--graph", "graph.csv", "--events", "events.jsonl", "--users", "users.txt"]
    seconds, peak, output = run_command(folder, "replay", "prebunk-replay", "run", *files, "--json")
    print(f"{count:,} users: {json.dumps(json.loads(output))}", file=sys.stderr)
    return seconds, peak
