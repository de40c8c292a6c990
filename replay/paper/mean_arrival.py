"""Algorithm 3 with the paper's own estimate: the Monte Carlo mean of the time until the user shares.

It is here to be measured, not offered. A user shares well after their exposure, and the mean is later
than most samples, so the exposure usually forces the prebunk before this deadline is near.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from replay.recording import Recording
from replay.sources.si import Simulator
from scheduler.core.arrays import Bools, Texts
from scheduler.core.backlog import LONGEST_WAIT, Backlog
from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.events import Shares
from scheduler.core.graph import Graph
from scheduler.core.load import Standing
from scheduler.core.policies import equidistant
from scheduler.core.policies.base import Choice, Policy
from scheduler.core.settings import Settings
from scheduler.core.spacing import Solver

SAMPLES = 50


class MeanArrival:
    """One run of the engine, with this estimate in place of its own. For plain SI, and shares only."""

    def __init__(self, recording: Recording, settings: Settings, guarded: Texts, seed: int) -> None:
        graph = recording.graph
        self._events = recording.events
        policy = Policy(choose=self._choose, solves=True)
        self._engine = Engine(graph, replace(settings, min_risk=0.0), guarded, policy=policy)

        upstream = Simulator(
            Graph.from_numbers(graph.ids, graph.followees(), graph.followers, graph.probability)
        )
        rng = np.random.default_rng(seed)
        users = graph.names.find(self._engine.slot_names()).tolist()
        #: By slot: (users, samples).
        self._arrivals = [arrival_samples(upstream, user, settings.horizon, rng) for user in users]

        runs = [Shares.of([]), *(batch for batch in recording.events if isinstance(batch, Shares))]
        self._sharers = graph.names.find(pa.concat_arrays([run.users for run in runs]))
        self._times = np.concatenate([run.times for run in runs])
        claims = pa.concat_arrays([run.claims for run in runs]).dictionary_encode()
        rows = np.argsort(claims.indices.to_numpy(), kind="stable")
        ends = np.cumsum(np.bincount(claims.indices.to_numpy()))
        self._rows_of = dict(zip(claims.dictionary.to_pylist(), np.split(rows, ends), strict=False))

    def run(self) -> Iterator[Deliveries]:
        return self._engine.run(self._events)

    def _choose(self, backlog: Backlog, standing: Standing, settings: Settings, solve: Solver) -> Choice:
        claims, slots = self._engine.claim_names(), backlog.slot_of_pairs()
        wait = np.empty_like(backlog.wait)
        for pair, (slot, claim) in enumerate(zip(slots.tolist(), backlog.claim.tolist(), strict=True)):
            rows = self._rows_of[claims[claim]]
            so_far = self._sharers[rows[self._times[rows] <= self._engine.clock]]
            # SI has no memory, so from now on it is as if they had all shared just now.
            wait[pair] = round(self._arrivals[slot][so_far].min(axis=0).mean())

        order = np.lexsort((wait, slots))
        resorted = backlog._replace(claim=backlog.claim[order], risk=backlog.risk[order], wait=wait[order])
        due = np.empty(len(order), np.bool_)
        due[order] = equidistant.choose(resorted, standing, settings, solve).due
        # The engine wakes users by its own estimates, so with this one nobody may rest.
        return Choice(due, np.ones(len(backlog.slots), np.int32))


def arrival_samples(
    upstream: Simulator, user: int, horizon: int, rng: np.random.Generator
) -> NDArray[np.int16]:
    """(users, samples): the ticks from each user's share to `user`'s, inside `user`'s neighbourhood.

    `upstream` has the edges reversed, so one cascade from `user` is a sample for everyone at once.
    """
    outside = ~_within(upstream.graph, user, horizon)
    samples = [upstream.cascade(user, LONGEST_WAIT, rng, outside) for _ in range(SAMPLES)]
    return np.minimum(np.stack(samples, axis=1), LONGEST_WAIT).astype(np.int16)


def _within(graph: Graph, user: int, hops: int) -> Bools:
    reached: Bools = np.arange(graph.user_count) == user
    tails = graph.followees()
    for _ in range(hops):
        reached[graph.followers[reached[tails]]] = True
    return reached
