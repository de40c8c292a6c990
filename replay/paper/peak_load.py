"""The first experiment: each policy's peak load, by horizon."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.optimum import optimal_peaks
from replay.paper.mean_arrival import MeanArrival
from replay.paper.setting import SETTINGS, Plan
from replay.run import replay
from replay.scoring import Truth, score
from replay.sources.scenarios import Outbreak
from scheduler.core.arrays import Doubles

MEAN_ARRIVAL, OPTIMUM = "mean-arrival", "optimum"
#: These never look at the load, so one run's deliveries serve every beta.
BLIND_TO_LOAD = ("early", "delayed", MEAN_ARRIVAL, "equidistant")


class Run(NamedTuple):
    """One policy in one run. Load and deliveries are means over the guarded users."""

    graph: str
    beta: float
    horizon: int
    policy: str
    seed: int
    peak_load: float
    deliveries: float
    violations: int


class Summary(NamedTuple):
    """The mean over runs, and the standard deviation between them. Ratios are taken within each run."""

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
    deliveries: float
    violations: int


def measure(outbreak: Outbreak, seed: int, plan: Plan) -> Iterator[Run]:
    """Every horizon, beta and policy, on one simulated stream."""
    recording, guarded = replace(outbreak, guarded=plan.guarded).simulate(seed)
    truth = Truth(recording, SETTINGS, guarded)
    for horizon in plan.horizons:
        settings = replace(SETTINGS, horizon=horizon, beta=plan.betas[0])
        sent = {
            policy: list(
                MeanArrival(recording, settings, guarded, seed).run()
                if policy == MEAN_ARRIVAL
                else replay(recording, replace(settings, policy=policy), guarded)
            )
            for policy in BLIND_TO_LOAD
        }
        for beta in plan.betas:
            settings = replace(settings, beta=beta)
            sent["leveled"] = list(replay(recording, replace(settings, policy="leveled"), guarded))
            scores = {policy: score(truth, settings, deliveries) for policy, deliveries in sent.items()}
            case = outbreak.name, beta, horizon
            for policy, result in scores.items():
                yield Run(
                    *case, policy, seed, result.peak_load, result.deliveries_per_user, result.violations.total
                )
            # The optimum sends one prebunk for each exposure, as delayed response does.
            lowest = float(optimal_peaks(truth, settings).mean())
            yield Run(*case, OPTIMUM, seed, lowest, scores["delayed"].deliveries_per_user, 0)


def summarise(runs: Iterable[Run]) -> list[Summary]:
    cases: defaultdict[tuple[str, float, int], defaultdict[str, list[Run]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for run in runs:
        cases[run.graph, run.beta, run.horizon][run.policy].append(run)

    summaries = []
    for case, by_policy in cases.items():
        peaks = {policy: np.array([run.peak_load for run in own]) for policy, own in by_policy.items()}
        for policy, own in by_policy.items():
            summaries.append(
                Summary(
                    *case,
                    policy,
                    *mean_and_deviation(peaks[policy]),
                    *mean_and_deviation(peaks[policy] / peaks["early"]),
                    *mean_and_deviation(peaks[policy] / peaks["delayed"]),
                    float(np.mean([run.deliveries for run in own])),
                    sum(run.violations for run in own),
                )
            )
    return summaries


def mean_and_deviation(samples: Doubles) -> tuple[float, float]:
    return float(samples.mean()), float(samples.std(ddof=1)) if len(samples) > 1 else 0.0
