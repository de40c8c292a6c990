"""The first experiment: each policy's peak load, by horizon."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.optimum import optimal_peaks
from replay.paper.mean_arrival import MeanArrival
from replay.paper.setting import SETTINGS, Plan
from replay.paper.side_by_side import run_of, side_by_side
from replay.run import replay
from replay.scoring import Score, Truth, score
from replay.sources.scenarios import Outbreak
from scheduler.core.arrays import Doubles, Longs

MEAN_ARRIVAL, OPTIMUM = "mean-arrival", "optimum"


class Result(NamedTuple):
    """Means over the runs, each with the standard deviation between runs. Ratios are taken within a run."""

    graph: str
    beta: float
    horizon: int
    policy: str
    peak_load: float
    peak_load_sd: float
    of_early: float
    of_early_sd: float
    of_delayed: float
    of_delayed_sd: float
    deliveries_per_user: float
    violations: int


def measure(outbreak: Outbreak, plan: Plan) -> Iterator[list[Result]]:
    """For one horizon and beta at a time, every policy's result."""
    outbreak = replace(outbreak, guarded=plan.guarded)
    recording, guarded = side_by_side([outbreak.simulate(seed) for seed in plan.run_seeds()])
    truth = Truth(recording, SETTINGS, guarded)
    runs = run_of(truth.names.texts(truth.guarded))

    # A replay takes far longer than its scoring, so each is redone only for what can change it.
    delayed = list(replay(recording, replace(SETTINGS, policy="delayed"), guarded))
    for horizon in plan.horizons:
        settings = replace(SETTINGS, horizon=horizon, beta=plan.betas[0])
        sent = {
            "early": list(replay(recording, replace(settings, policy="early"), guarded)),
            "delayed": delayed,
            MEAN_ARRIVAL: list(MeanArrival(recording, settings, guarded, plan.seed).run()),
            "equidistant": list(replay(recording, replace(settings, policy="equidistant"), guarded)),
        }
        for beta in plan.betas:
            settings = replace(settings, beta=beta)
            sent["leveled"] = list(replay(recording, replace(settings, policy="leveled"), guarded))
            scores = {policy: score(truth, settings, deliveries) for policy, deliveries in sent.items()}
            # The optimum sends what delayed response does, one prebunk for each exposure, at other times.
            scores[OPTIMUM] = replace(scores["delayed"], peaks=optimal_peaks(truth, settings))
            yield _results((outbreak.name, beta, horizon), scores, runs)


def _results(case: tuple[str, float, int], scores: dict[str, Score], runs: Longs) -> list[Result]:
    peaks = {policy: np.bincount(runs, own.peaks) / np.bincount(runs) for policy, own in scores.items()}

    def ratios(policy: str, baseline: str) -> Doubles:
        """Of the runs in which the baseline sent anything."""
        sent = peaks[baseline] > 0
        return np.divide(peaks[policy][sent], peaks[baseline][sent], dtype=np.float64)

    return [
        Result(
            *case,
            policy,
            *mean_and_deviation(peaks[policy]),
            *mean_and_deviation(ratios(policy, "early")),
            *mean_and_deviation(ratios(policy, "delayed")),
            own.deliveries_per_user,
            own.violations.total,
        )
        for policy, own in scores.items()
    ]


def mean_and_deviation(samples: Doubles) -> tuple[float, float]:
    return float(samples.mean()), float(samples.std(ddof=1)) if len(samples) > 1 else 0.0
