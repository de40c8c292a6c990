"""The figures of docs/results.md, as Markdown tables. None is a timing, so any machine gives the same.

python -m tests.benchmarks.results DATA [SECTION ...]

DATA holds the folders `wico` and `christianity`.
"""

import argparse
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from replay import guarding
from replay.compare import Comparison, compare
from replay.fitting import calibration, fit
from replay.recording import Recording
from replay.sources.datasets import Starts, read_cascades, read_wico
from replay.sources.parts import Part, part_of
from replay.sources.scenarios import BURST, STEADY
from scheduler.core.arrays import Texts
from scheduler.core.model import Model
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, MINUTE

#: Tuning used the simulator's seeds 100 to 109, and four other splits of WICO.
SEEDS = range(10)
SPLITS = range(10, 15)
THIRD, REST = Part(1, 1, 3), Part(2, 3, 3)
SCHEDULERS = ("delayed", "equidistant", "leveled")


class Table:
    """Cells gather one value a run, and show their mean and standard deviation."""

    def __init__(self) -> None:
        self._cells: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(self, row: str, values: dict[str, float]) -> None:
        for column, value in values.items():
            self._cells[row][column].append(value)

    def add_scores(self, row: str, comparison: Comparison, policies: Iterable[str]) -> None:
        """Peak and volume are in units of `delayed`'s."""
        if any(score.violations.total for score in comparison.scores.values()):
            raise SystemExit(f"the guarantee was broken: {row}")
        delayed = comparison.scores["delayed"]
        for policy in policies:
            score = comparison.scores[policy]
            measures = {
                "Peak": score.peak_load / delayed.peak_load,
                "Peak / optimum": score.peak_load / comparison.optimum,
                "Volume": score.deliveries / delayed.deliveries,
                "Warned": score.warned_share,
            }
            self.add(f"{row}, `{policy}`", measures)

    def print(self) -> None:
        columns = list(dict.fromkeys(column for cells in self._cells.values() for column in cells))
        print("| | " + " | ".join(columns) + " |\n|---|" + "---|" * len(columns))
        for row, cells in self._cells.items():
            print(f"| {row} | " + " | ".join(_spread(cells[column]) for column in columns) + " |")
        print(flush=True)


def _spread(values: list[float]) -> str:
    if not values:
        return ""
    digits = 0 if np.mean(values) >= 100 else 3
    deviation = f" ± {np.std(values, ddof=1):,.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):,.{digits}f}{deviation}"


def simulated(data: Path) -> None:
    table = Table()
    for beta in (0.5, 0.9):
        for scenario in (BURST, STEADY):
            for seed in SEEDS:
                recording, guarded = scenario.simulate(seed)
                comparison = compare(recording, Settings(horizon=3, beta=beta), guarded)
                table.add_scores(f"beta {beta}, `{scenario.name}`", comparison, comparison.scores)
    table.print()


def estimators(data: Path) -> None:
    """On few users, since the sampler is slow."""
    table = Table()
    for seed in SEEDS[:3]:
        recording, guarded = replace(BURST, guarded=25).simulate(seed)
        for estimator in ("hazard", "monte-carlo"):
            settings = Settings(horizon=3, beta=0.5, estimator=estimator)
            comparison = compare(recording, settings, guarded, policies=SCHEDULERS)
            table.add_scores(f"`{estimator}`", comparison, SCHEDULERS[1:])
    table.print()


def recovery(data: Path) -> None:
    table = Table()
    for seed in SEEDS[:3]:
        for probability, half_life in ((0.01, math.inf), (0.05, 5.0)):
            scenario = replace(STEADY, probability=probability, half_life=half_life * MINUTE, ticks=150)
            found = fit(scenario.simulate(seed).recording, MINUTE)
            model = found.model
            values = {
                "Chance x 100": 100 * model.probability,
                "Fading a tick": 1 - model.retention(MINUTE),
                "Dilution": model.dilution,
                "Boost": model.origin_boost,
                "Calibration": model.calibration,
                "Claims a tick": found.origination.rate,
                "gamma": found.chung_lu.gamma,
                "C": found.chung_lu.scale,
            }
            table.add(f"chance {probability}, half-life {half_life:g}", values)
    table.print()


@cache
def _held_out(folder: Path, seed: int) -> tuple[Recording, Settings, Texts]:
    """The claims to score on, settings with a model of the others, and whom to guard."""
    whole = read_wico(folder, Starts(seed=seed))
    model = fit(part_of(whole, THIRD, seed), HOUR).model
    guarded = whole.graph.ids.take(guarding.eligible(whole, 1, 2))
    return part_of(whole, REST, seed), Settings(tick=HOUR, model=model), guarded


def wico(data: Path) -> None:
    scores, models, risks = Table(), Table(), Table()
    for seed in SPLITS:
        rest, settings, guarded = _held_out(data / "wico", seed)
        comparison = compare(rest, settings, guarded)
        scores.add_scores("Held out", comparison, comparison.scores)
        model = settings.model
        names = ("probability", "dilution", "origin_boost", "calibration")
        models.add("WICO", {name: getattr(model, name) for name in names} | {"hours": model.half_life / HOUR})
        for low, high, pairs, predicted, observed in calibration(rest, settings, guarded):
            risks.add(f"{low:g} to {high:g}", {"Pairs": pairs, "Predicted": predicted, "Observed": observed})
    for table in (scores, models, risks):
        table.print()


def wrong_models(data: Path) -> None:
    table, policies = Table(), ("delayed", "leveled")
    for seed in SEEDS[:3]:
        recording, guarded = BURST.simulate(seed)
        recording = replace(recording, graph=replace(recording.graph, probability=None))
        for name, model in {
            "the true model": Model(MINUTE, 0.01, math.inf),
            "chance / 10": Model(MINUTE, 0.001, math.inf),
            "chance x 10": Model(MINUTE, 0.1, math.inf),
            "half-life 5 ticks": Model(MINUTE, 0.01, 5 * MINUTE),
        }.items():
            comparison = compare(recording, Settings(horizon=3, model=model), guarded, policies=policies)
            table.add_scores(f"`burst`, {name}", comparison, policies[1:])
    for seed in SPLITS[:3]:
        rest, settings, guarded = _held_out(data / "wico", seed)
        fitted = settings.model
        for name, model in {
            "no model file": Settings().model,
            "hazards / 3": replace(fitted, calibration=fitted.calibration / 3),
            "hazards x 3": replace(fitted, calibration=fitted.calibration * 3),
            "half-life x 10": replace(fitted, half_life=fitted.half_life * 10),
        }.items():
            comparison = compare(rest, replace(settings, model=model), guarded, policies=policies)
            table.add_scores(f"WICO, {name}", comparison, policies[1:])
    table.print()


def christianity(data: Path) -> None:
    table = Table()
    for seed in SPLITS[:3]:
        whole = read_cascades(data / "christianity", Starts(seed=seed))
        among = guarding.eligible(whole, 1, 2)
        guarded = guarding.top(whole.graph, among, 200, guarding.Ranking.RANDOM, seed)
        rest, fitted = part_of(whole, REST, seed), fit(part_of(whole, THIRD, seed), DAY).model
        for name, model in (("Fitted", fitted), ("No model file", Settings().model)):
            comparison = compare(rest, Settings(tick=DAY, model=model), guarded, policies=SCHEDULERS)
            table.add_scores(name, comparison, SCHEDULERS[1:])
    table.print()


SECTIONS: dict[str, Callable[[Path], None]] = {
    section.__name__.replace("_", "-"): section
    for section in (simulated, estimators, recovery, wico, wrong_models, christianity)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    for name in arguments.sections or SECTIONS:
        print(f"## {name}\n")
        SECTIONS[name](arguments.data)


if __name__ == "__main__":
    main()
