"""The experiments' main figures, for a reader at a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from replay.paper.peak_load import Result, mean_and_deviation
from replay.paper.spread import Spread


def print_peak_load(results: Sequence[Result]) -> None:
    cases: dict[tuple[str, ...], dict[str, str]] = {}
    for row in results:
        if row.horizon > 1 and row.policy != "delayed":
            case = row.graph, str(row.horizon), f"{row.beta:g}"
            cases.setdefault(case, {})[row.policy] = f"{row.of_delayed:.2f} ({row.of_delayed_sd:.2f})"
    policies = dict.fromkeys(policy for cells in cases.values() for policy in cells)
    print("Peak load as a multiple of delayed's: the mean over runs (standard deviation)")
    _print(["graph", "m", "beta", *policies], ([*case, *cells.values()] for case, cells in cases.items()))
    print(f"Guarantee violations: {sum(row.violations for row in results):,}\n", flush=True)


def print_spread(spreads: Sequence[Spread]) -> None:
    cases: dict[tuple[str, ...], list[str]] = {}
    for spread in spreads:
        mean, deviation = mean_and_deviation(spread.misinformed[:, -1])
        cases.setdefault((spread.graph, f"{spread.efficacy:g}"), []).append(f"{mean:.1%} ({deviation:.1%})")
    fractions = dict.fromkeys(f"{spread.fraction:.0%} guarded" for spread in spreads)
    print("Users who have shared a claim by its last tick: the mean over claims (standard deviation)")
    _print(["graph", "efficacy", *fractions], ([*case, *cells] for case, cells in cases.items()))


def _print(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for row in rows:
        table.add_row(*row)
    Console(width=1000).print(table)
