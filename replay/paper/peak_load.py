"""The first experiment: each policy's peak load, by horizon."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from replay.optimum import optimal_peaks
from replay.paper.mean_arrival import MeanArrival
from replay.paper.setting import SETTINGS, Plan
from replay.recording import Recording
from replay.run import replay
from replay.scoring import Score, Truth, score
from replay.sources.scenarios import Outbreak, Simulation
from scheduler.core.arrays import Doubles, Longs, Texts
from scheduler.core.events import Activity
from scheduler.core.network.loaded_graph import LoadedGraph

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
    recording, guarded = _side_by_side([outbreak.simulate(seed) for seed in plan.run_seeds()])
    truth = Truth(recording, SETTINGS, guarded)
    runs = np.array([int(user.partition("/")[0]) for user in truth.names.texts(truth.guarded).to_pylist()])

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


def _side_by_side(runs: Sequence[Simulation]) -> Simulation:
    """Several runs as one recording. User `u` of run `n` becomes `n/u`, and claims keep their ids.

    On graphs this small much of the engine's time is spent per claim and tick, not per user, and joined
    runs spend it once. No edge joins two runs, and a user's prebunks depend only on who is upstream.
    """
    graphs = [run.recording.graph for run in runs]
    firsts = np.cumsum([0, *(graph.user_count for graph in graphs[:-1])], dtype=np.int32)
    graph = LoadedGraph.from_numbers(
        pa.concat_arrays([_renamed(number, graph.ids) for number, graph in enumerate(graphs)]),
        np.concatenate([graph.followers + first for graph, first in zip(graphs, firsts, strict=True)]),
        np.concatenate([graph.followees() + first for graph, first in zip(graphs, firsts, strict=True)]),
        np.concatenate([np.asarray(graph.probability) for graph in graphs]),
    )
    own = [run.recording.shares() for run in runs]
    parts = [replace(part, users=_renamed(number, part.users)) for number, part in enumerate(own)]
    guarded = pa.concat_arrays([_renamed(number, run.guarded) for number, run in enumerate(runs)])
    return Simulation(Recording(graph, [Activity.join(parts).in_recorded_order()]), guarded)


def _renamed(run: int, users: Texts) -> Texts:
    return pc.binary_join_element_wise(str(run), users, "/")
