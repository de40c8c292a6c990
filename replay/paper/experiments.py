"""Runs both experiments, and writes their plots and numbers into a folder."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from replay.paper import peak_load, plots, spread, tables
from replay.paper.setting import Plan
from scheduler.console import progress

_SPREAD_FIELDS = (
    "graph",
    "fraction",
    "efficacy",
    "tick",
    "misinformed",
    "misinformed_sd",
    "p10",
    "median",
    "p90",
)


def reproduce(plan: Plan, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tables.print_peak_load(_first_experiment(plan, folder))
    tables.print_spread(_second_experiment(plan, folder))
    print(f"\nThe plots and all numbers are in {folder}")


def _first_experiment(plan: Plan, folder: Path) -> list[peak_load.Result]:
    results = []
    cases = len(plan.outbreaks) * len(plan.horizons) * len(plan.betas)
    with progress("Peak load by horizon", cases) as advance:
        for outbreak in plan.outbreaks:
            for case in peak_load.measure(outbreak, plan):
                results += case
                advance()
    _write_csv(folder / "peak_load.csv", peak_load.Result._fields, results)
    plots.plot_peak_load(results, folder / "peak_load.png")
    return results


def _second_experiment(plan: Plan, folder: Path) -> list[spread.Spread]:
    spreads = []
    cases = len(plan.outbreaks) * len(plan.efficacies) * len(plan.fractions)
    with progress("Spread with users guarded", cases) as advance:
        for outbreak in plan.outbreaks:
            for result in spread.measure(outbreak, plan):
                spreads.append(result)
                advance()
    _write_csv(folder / "spread.csv", _SPREAD_FIELDS, _spread_rows(spreads))
    plots.plot_spread(spreads, folder / "spread.png")
    return spreads


def _spread_rows(spreads: Iterable[spread.Spread]) -> Iterator[Sequence[object]]:
    for result in spreads:
        for tick, claims in enumerate(result.misinformed.T):
            statistics = *peak_load.mean_and_deviation(claims), *np.quantile(claims, (0.1, 0.5, 0.9)).tolist()
            yield result.graph, result.fraction, result.efficacy, tick, *statistics


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in rows)
