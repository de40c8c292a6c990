"""The figures of docs/results.md, as Markdown tables. None is a timing, so any machine gives the same.

python -m tests.benchmarks.results DATA [SECTION ...]

DATA holds the folders `wico`, `christianity` and `douban`, which has graph.csv.xz and events.csv.xz.
"""

import argparse
import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from replay.compare import Comparison, compare
from replay.fitting import DEFAULT_CAPS, calibration, fit
from replay.fitting.sample import some_users
from replay.guarding import eligible
from replay.pushes import Spread, judged
from replay.recording import Recording
from replay.run import replay
from replay.scoring import NOT_EVER, Score, Truth, score
from replay.scoring.history import History
from replay.sources.datasets import Starts, read_cascades, read_wico
from replay.sources.parts import Part, part_of
from replay.sources.scenarios import BURST, STEADY
from scheduler.core.arrays import Texts
from scheduler.core.model import Model
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import MaxRate, Settings
from scheduler.core.units import DAY, HOUR, MINUTE
from scheduler.formats.files.events import read_events
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.times import format_rate
from tests.benchmarks.oracle import warned_by_oracle
from tests.replay.trials import TRIALS, coverage

#: Tuning used the simulator's seeds 100 to 109, and the splits up to 36 of the recordings.
SEEDS = range(10)
SPLITS = range(40, 48)
#: How many of them each recording is scored on.
RECORDINGS = {"WICO": 8, "WICO, active users": 3, "Christianity": 3, "Douban": 3}
THIRD, REST = Part(1, 1, 3), Part(2, 3, 3)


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
            comparison = compare(recording, settings, guarded)
            table.add_scores(f"`{estimator}`", comparison, ("equidistant", "leveled"))
    table.print()


def recovery(data: Path) -> None:
    table = Table()
    for seed in SEEDS[:3]:
        for probability, half_life in ((0.01, math.inf), (0.05, 5.0)):
            scenario = replace(STEADY, probability=probability, half_life=half_life * MINUTE, ticks=150)
            recording, guarded = scenario.simulate(seed)
            found = fit(recording, Settings("delayed"), guarded)
            model = found.model
            values = {
                "Chance x 100": 100 * model.probability,
                "Fading a tick": 1 - model.retention(MINUTE),
                "Dilution": model.dilution,
                "Boost": model.origin_boost,
                "Other terms": model.ageing + model.crowding + model.fatigue,
                "Calibration": model.calibration,
                "Claims a tick": found.origination.rate,
                "gamma": found.chung_lu.gamma,
                "C": found.chung_lu.scale,
            }
            table.add(f"chance {probability}, half-life {half_life:g}", values)
    table.print()


def _recording(data: Path, name: str, seed: int) -> tuple[Recording, Settings]:
    if name.startswith("WICO"):
        return read_wico(data / "wico", Starts(seed=seed)), Settings("leveled", HOUR)
    slow = Settings("leveled", DAY, claim_ttl=3650 * DAY)
    if name == "Christianity":
        return read_cascades(data / "christianity", Starts(seed=seed)), slow
    graph, events = (data / "douban" / f"{file}.csv.xz" for file in ("graph", "events"))
    return Recording(read_graph(graph), read_events(events)), slow


class Split:
    """A model of a third of the claims, and the other claims to score it on."""

    def __init__(self, data: Path, name: str, seed: int) -> None:
        whole, settings = _recording(data, name, seed)
        active = whole.graph.ids.take(eligible(whole, 1, 2)) if name.endswith("active users") else None
        model = fit(part_of(whole, THIRD, seed), settings, active, part=1 / 3).model
        self.settings = replace(settings, model=model, min_risk=model.min_risk)
        self.sleep = part_of(whole, REST, seed)
        history = History(self.sleep, settings.claim_ttl, active)
        self.guarded = history.names.texts(some_users(history, 1, 300_000, offset=0.1))
        self.truth = Truth(self.sleep, settings, self.guarded)

    def measures(self, **changes: object) -> dict[str, float]:
        return _measures(self.sleep, replace(self.settings, **changes), self.guarded, self.truth)

    def best_in_hindsight(self) -> float:
        """The most that is warned of within the budget, by bisection on the odds of the threshold."""
        odds, best = self.settings.min_risk / (1 - self.settings.min_risk), 0.0
        step = 1.0
        while step > 1 / 100 and odds < 1e6:
            found = self.measures(min_risk=odds / (1 + odds))
            within = found["Volume"] <= DEFAULT_CAPS.volume and found["Peak"] <= DEFAULT_CAPS.peak
            best = max(best, found["Warned"] * within)
            odds *= 2 ** (-step if within else step)
            step /= 2 if best else 1
        return best


_split = cache(Split)


@cache
def _delayed(recording: Recording, settings: Settings, truth: Truth) -> Score:
    return score(truth, settings, replay(recording, settings, truth.names.texts(truth.guarded)))


def _measures(recording: Recording, settings: Settings, guarded: Texts, truth: Truth) -> dict[str, float]:
    delayed = _delayed(
        recording, Settings("delayed", settings.tick, settings.claim_ttl, settings.beta), truth
    )
    found = score(truth, settings, replay(recording, settings, guarded))
    if found.violations.total:
        raise SystemExit(f"the guarantee was broken: {recording.name}")
    return {
        "Peak": found.peak_load / delayed.peak_load,
        "Volume": found.deliveries / delayed.deliveries,
        "Warned": found.warned_share,
    }


def budget(data: Path) -> None:
    """Each split is shown too, since the budget is to hold on every one."""
    table = Table()
    for name, count in RECORDINGS.items():
        for seed in SPLITS[:count]:
            split = _split(data, name, seed)
            found, best = split.measures(), split.best_in_hindsight()
            found = {
                "Users": len(split.guarded),
                "Threshold": split.settings.min_risk,
                "Boost": split.settings.model.origin_boost,
                "Ageing": split.settings.model.ageing,
                "Crowding": split.settings.model.crowding,
                "Fatigue": split.settings.model.fatigue,
                "Headroom": split.settings.model.headroom,
                "Expected": split.settings.model.budget.expected_warned,
                **found,
                "Hindsight": best,
                "Of hindsight": found["Warned"] / best,
                "Oracle": warned_by_oracle(split.truth, split.settings, DEFAULT_CAPS.peak),
            }
            print(
                f"{name}, seed {seed}:", *(f"{key} {value:.4g};" for key, value in found.items()), flush=True
            )
            table.add(name, found)
    table.print()


def max_rate(data: Path) -> None:
    """With everyone guarded and no model file, at the cap where first come pushes a tenth of exposures."""
    table = Table()
    for name, window in (("WICO", 6 * HOUR), ("Christianity", 30 * DAY), ("Douban", 30 * DAY)):
        recording, settings = _recording(data, name, 0)
        truth = Truth(recording, settings)
        spread, exposures = Spread(recording, truth), truth.exposed[truth.exposed != NOT_EVER]
        by_window = np.unique(exposures // window, return_counts=True)[1]
        cap = bisect_left(
            range(len(exposures)), len(exposures) / 10, key=lambda n: by_window.clip(max=n).sum()
        )
        for policy in ("first come", *POLICIES):
            rate = MaxRate(cap, window, is_first_come=policy not in POLICIES)
            capped = replace(settings, policy=policy if policy in POLICIES else "delayed", max_rate=rate)
            pushes = judged(spread, capped, replay(recording, capped)).pushes
            measures = {
                "Spread covered": pushes.spread_covered,
                "Shares preceded": pushes.shares_preceded_by_push / len(spread.keys),
                "Pushes / exposures": pushes.pushes / len(exposures),
                "Pushes a user and day, p99": pushes.pushes_per_user_day_p99,
            }
            table.add(f"{name}, {format_rate(rate)}, {policy}", measures)
    table.print()


def risks(data: Path) -> None:
    table = Table()
    for seed in SPLITS[:3]:
        split = _split(data, "WICO", seed)
        for low, high, pairs, predicted, observed in calibration(split.sleep, split.settings, split.guarded):
            table.add(f"{low:g} to {high:g}", {"Pairs": pairs, "Predicted": predicted, "Observed": observed})
    table.print()


def wrong_models(data: Path) -> None:
    table = Table()
    for seed in SPLITS[:3]:
        split = _split(data, "WICO", seed)
        fitted = split.settings.model
        table.add("WICO, no model file", split.measures(model=Settings.model, min_risk=Settings.min_risk))
        for name, model in {
            "hazards / 3": replace(fitted, calibration=fitted.calibration / 3),
            "hazards x 3": replace(fitted, calibration=fitted.calibration * 3),
            "half-life x 10": replace(fitted, half_life=fitted.half_life * 10),
        }.items():
            table.add(f"WICO, {name}", split.measures(model=model))
    for seed in SEEDS[:3]:
        recording, guarded = BURST.simulate(seed)
        recording = replace(recording, graph=replace(recording.graph, probability=None))
        truth = Truth(recording, Settings(), guarded)
        for name, model in {
            "the true model": Model(MINUTE, 0.01, math.inf),
            "chance / 10": Model(MINUTE, 0.001, math.inf),
            "chance x 10": Model(MINUTE, 0.1, math.inf),
            "half-life 5 ticks": Model(MINUTE, 0.01, 5 * MINUTE),
        }.items():
            settings = Settings("leveled", horizon=3, model=model)
            table.add(f"`burst`, {name}", _measures(recording, settings, guarded, truth))
    table.print()


def trials(data: Path) -> None:
    """How often `effect`'s interval holds the true relative risk."""
    table = Table()
    for name, design in TRIALS.items():
        table.add(name, {f"Truth {truth}": coverage(design, truth, range(200))[0] for truth in (0.6, 1)})
    table.print()


SECTIONS: dict[str, Callable[[Path], None]] = {
    section.__name__.replace("_", "-"): section
    for section in (simulated, estimators, recovery, budget, max_rate, risks, wrong_models, trials)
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
