"""Runs the experiments, prints their main figures, and writes their plots and numbers into a folder."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from replay.paper import capped, peak_load, plots, spread
from replay.paper.capped import Capped
from replay.paper.peak_load import Result, mean_and_deviation
from replay.paper.setting import Plan
from replay.paper.spread import Spread
from replay.sources.scenarios import Outbreak
from scheduler.console import progress

_Case = TypeVar("_Case")


def reproduce(plan: Plan, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    cases = _measured("Peak load by horizon", peak_load.measure, plan, len(plan.horizons) * len(plan.betas))
    results = [result for case in cases for result in case]
    _write_csv(folder / "peak_load.csv", [result._asdict() for result in results])
    plots.plot_peak_load(results, folder / "peak_load.png")
    _print_peak_load(results)

    count = len(plan.efficacies) * len(plan.fractions)
    spreads = _measured("Spread with users guarded", spread.measure, plan, count)
    _write_csv(folder / "spread.csv", list(_spread_rows(spreads)))
    plots.plot_spread(spreads, folder / "spread.png")
    _print_spread(spreads)

    last = replace(plan, outbreaks=plan.outbreaks[-1:])
    by_cap = _measured("Shares under a cap", capped.measure, last, len(plan.caps) * len(capped.HALF_LIVES))
    _write_csv(folder / "capped.csv", [_capped_row(result) for case in by_cap for result in case])
    plots.plot_capped(by_cap, folder / "capped.png")
    _print_capped(by_cap)
    print(f"\nThe plots and all numbers are in {folder}")


def _measured(
    title: str, measure: Callable[[Outbreak, Plan], Iterator[_Case]], plan: Plan, count: int
) -> list[_Case]:
    """The cases of every outbreak, of which `measure` yields `count` each."""
    cases = []
    with progress(title, len(plan.outbreaks) * count) as advance:
        for outbreak in plan.outbreaks:
            for case in measure(outbreak, plan):
                cases.append(case)
                advance()
    return cases


def _spread_rows(spreads: Iterable[Spread]) -> Iterator[dict[str, object]]:
    for result in spreads:
        case = {"graph": result.graph, "fraction": result.fraction, "efficacy": result.efficacy}
        for tick, claims in enumerate(result.misinformed.T):
            mean, deviation = mean_and_deviation(claims)
            quantiles = zip(("p10", "median", "p90"), np.quantile(claims, (0.1, 0.5, 0.9)), strict=True)
            yield {**case, "tick": tick, "misinformed": mean, "misinformed_sd": deviation, **dict(quantiles)}


def _capped_row(result: Capped) -> dict[str, object]:
    mean, deviation = mean_and_deviation(result.shares.astype(np.float64))
    return result._asdict() | {"shares": mean, "shares_sd": deviation}


def _write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0].keys())
        for row in rows:
            writer.writerow(f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row.values())


def _print_peak_load(results: Sequence[Result]) -> None:
    cases: dict[tuple[str, ...], dict[str, str]] = {}
    for row in results:
        if row.horizon > 1 and row.policy != "delayed":
            case = row.graph, str(row.horizon), f"{row.beta:g}"
            cases.setdefault(case, {})[row.policy] = f"{row.of_delayed:.2f} ({row.of_delayed_sd:.2f})"
    policies = dict.fromkeys(policy for cells in cases.values() for policy in cells)
    print("Peak load as a multiple of delayed's: the mean over runs (standard deviation)")
    _print(["graph", "m", "beta", *policies], ([*case, *cells.values()] for case, cells in cases.items()))
    print(f"Guarantee violations: {sum(row.violations for row in results):,}\n", flush=True)


def _print_spread(spreads: Sequence[Spread]) -> None:
    cases: dict[tuple[str, ...], list[str]] = {}
    for result in spreads:
        mean, deviation = mean_and_deviation(result.misinformed[:, -1])
        cases.setdefault((result.graph, f"{result.efficacy:g}"), []).append(f"{mean:.1%} ({deviation:.1%})")
    fractions = dict.fromkeys(f"{result.fraction:.0%} guarded" for result in spreads)
    print("Users who have shared a claim by its last tick: the mean over claims (standard deviation)")
    _print(["graph", "efficacy", *fractions], ([*case, *cells] for case, cells in cases.items()))


def _print_capped(by_cap: Sequence[Sequence[Capped]]) -> None:
    cell = "{shares:,.0f} ({shares_sd:,.0f})".format_map
    print("\nShares when a push stops half of its readers: the mean over runs (standard deviation)")
    rows = (
        [case[0].spreading, f"{case[0].cap:,}", *(cell(_capped_row(result)) for result in case)]
        for case in by_cap
    )
    _print(["spreading", "pushes a tick", *(result.rule for result in by_cap[0])], rows)


def _print(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for row in rows:
        table.add_row(*row)
    Console(width=1000).print(table)
