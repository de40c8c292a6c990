"""Runs the benchmarks, and prints each figure with what it was measured beside, as a Markdown table."""

import argparse
from importlib import import_module

from tests.benchmarks.harness import in_new_process

BENCHMARKS = [
    "tick",
    "shard_tick",
    "scale",
    "follows",
    "footprint",
    "commands",
    "cascade",
    "daemon",
    "max_rate",
    "choices",
    "pause",
    "match",
    "consoles",
    "bluesky",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; default all"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, only to see that they run")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    print("| What | Ours | Beside | Ratio |\n|---|---|---|---|")
    for name in options.names or BENCHMARKS:
        measure = import_module(f"tests.benchmarks.{name}").measure
        for what, ours, beside, unit in in_new_process(measure, options.quick):
            ratio = f"1/{beside / ours:,.0f}" if 0 < ours < beside / 20 else f"{ours / beside:.3g}"
            print(f"| {what} | {_figure(ours)} {unit} | {_figure(beside)} {unit} | {ratio} |", flush=True)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


if __name__ == "__main__":
    main()
