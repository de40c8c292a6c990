"""A follow or an unfollow for every share, beside the shares alone, with 10,000 active claims.

Each side is a whole command with its defaults, less the time that it takes to start the claims.
"""

import tempfile
from pathlib import Path

import numpy as np

from scheduler.core.events import Follow, Share, Unfollow
from scheduler.formats.files.events import write_events
from tests.benchmarks.harness import TICK, run_command
from tests.core.worlds import START

CLAIMS, FOLLOWEES = 10_000, 10


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    rows = []
    for rate, ticks in ((50, 200), (1_000, 20 if quick else 60)):
        for name, probability, length in (
            ("the default model", None, ticks),
            ("every claim likely", 0.01, ticks // 4),
        ):
            with tempfile.TemporaryDirectory() as scratch:
                folder = Path(scratch)
                _write(folder, 20_000 if quick else 100_000, rate, length, probability)
                _daemon(folder, "first")
                for what, run in (("The daemon on a pipe", _daemon), ("`run`", _replay)):
                    first, both, shares = (run(folder, stream) for stream in ("first", "both", "shares"))
                    about = f"{what}, with follows, beside without: {rate:,} shares a tick, {name}"
                    rows.append((about, both - first, shares - first, "s"))
    return rows


def _daemon(folder, stream):
    arguments = "run", "--graph=graph.csv", "--clock=event", "--http=127.0.0.1:0"
    return run_command(folder, "cache", "prebunk-scheduler", *arguments, source=f"{stream}.jsonl")[0]


def _replay(folder, stream):
    return run_command(
        folder, "cache", "prebunk-replay", "run", "--graph=graph.csv", f"--events={stream}.jsonl"
    )[0]


def _write(folder, users, rate, ticks, probability):
    rng = np.random.default_rng(0)
    edges = rng.integers(users, size=(FOLLOWEES * users, 2)).astype(str).tolist()
    heading, cell = (",probability", f",{probability}") if probability else ("", "")
    rows = "".join(f"{follower},{followee}{cell}\n" for follower, followee in edges)
    (folder / "graph.csv").write_text(f"follower,followee{heading}\n{rows}")

    def anyone():
        return str(rng.integers(users))

    first, both = [Share(anyone(), f"c{number % CLAIMS}", START + number) for number in range(2 * CLAIMS)], []
    first.append(Share(anyone(), "c0", START + 10 * TICK))
    for tick in range(10, 10 + ticks):
        for number, edge in enumerate(rng.integers(len(edges), size=rate)):
            at = START + tick * TICK + 1 + 2 * number
            change = (
                Follow(anyone(), anyone(), at + 1, probability)
                if number % 2
                else Unfollow(*edges[edge], at + 1)
            )
            both += [Share(anyone(), f"c{rng.integers(CLAIMS)}", at), change]
    for name, events in {"first": [], "both": both, "shares": both[::2]}.items():
        write_events([*first, *events], folder / f"{name}.jsonl")
