"""Algorithm 3 with the paper's own estimate: the Monte Carlo mean of the time until the user shares.

It is only for comparison, and no option selects it. A user shares well after their exposure, and the mean
is later than most samples, so the exposure usually forces the prebunk before this deadline is near.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from replay.recording import Recording
from replay.sources.si import Simulator
from scheduler.core import event_time
from scheduler.core.arrays import Texts, groups
from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.events import SHARE, Activity
from scheduler.core.ledger.loads import CurrentLoads
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.policies import equidistant
from scheduler.core.planning.policies.base import Choice, Policy
from scheduler.core.planning.spacing_lp import Solver
from scheduler.core.settings import Settings
from scheduler.core.units import LONGEST_WAIT

SAMPLES = 50

#: In ticks, up to `LONGEST_WAIT`.
Waits: TypeAlias = NDArray[np.int16]


class MeanArrival:
    """One run of the engine, with this estimate in place of its own. For plain SI, and shares only."""

    def __init__(self, recording: Recording, settings: Settings, guarded: Texts, seed: int) -> None:
        self._recording, graph = recording, recording.graph
        policy = Policy(choose=self._choose, solves=True)
        self._engine = Engine(graph, replace(settings, min_risk=0.0), guarded, policy=policy)

        rng = np.random.default_rng(seed)
        users = graph.names.find(self._engine.view.slot_names()).tolist()
        #: (users, slots, samples): the ticks from a user's share to the slot's.
        self._arrivals = np.stack([arrival_samples(graph, user, settings.horizon, rng) for user in users], 1)
        #: By claim, (slots, samples): the same from the nearest of its sharers so far. SI has no memory, so
        #: it does not matter when they shared.
        self._soonest: dict[str | None, Waits] = {}

    def run(self) -> Iterator[Deliveries]:
        for step in self._recording.events:
            if not isinstance(step, Activity) or (step.kinds != SHARE).any():
                raise ValueError("the paper's estimate knows no event but a share")
            for time, rows in groups(step.times):
                # The ticks before these shares must close without knowing of them.
                yield from event_time.advance(self._engine, time - 1)
                self._note(step[rows])
                yield from event_time.feed(self._engine, [step[rows]])
        yield from event_time.run(self._engine, [])

    def _note(self, shares: Activity) -> None:
        users, claims = self._recording.graph.names.find(shares.users), shares.objects.dictionary_encode()
        names = claims.dictionary.to_pylist()
        for number, rows in groups(claims.indices.to_numpy()):
            new = self._arrivals[users[rows]].min(axis=0)
            self._soonest[names[number]] = np.minimum(self._soonest.get(names[number], new), new)

    def _choose(self, estimates: Estimates, loads: CurrentLoads, settings: Settings, solve: Solver) -> Choice:
        names, slots = self._engine.view.claim_names(), estimates.slot_of_pairs()
        wait = np.empty_like(estimates.wait)
        for claim, pairs in groups(estimates.claim):
            wait[pairs] = self._soonest[names[claim]][slots[pairs]].mean(axis=1).round()

        order = np.lexsort((wait, slots))
        # Every deadline is counted from now, as the paper does.
        resorted = estimates._replace(
            claim=estimates.claim[order], risk=estimates.risk[order], wait=wait[order], age=0 * estimates.age
        )
        due = np.empty(len(order), np.bool_)
        due[order] = equidistant.choose(resorted, loads, settings, solve).due
        # The engine would skip users for some ticks by its own estimates, so ask for each at every tick.
        return Choice(due, np.ones(len(estimates.slots), np.int32))


def arrival_samples(graph: LoadedGraph, user: int, horizon: int, rng: np.random.Generator) -> Waits:
    """(users, samples): the ticks from each user's share to `user`'s, inside `user`'s neighbourhood."""
    followees = graph.followees()
    inside = np.arange(graph.user_count) == user
    for _ in range(horizon):
        inside[followees[inside[graph.followers]]] = True
    edges, place = inside[followees] & inside[graph.followers], np.cumsum(inside, dtype=np.int32) - 1

    # With the edges reversed, one cascade from `user` is a sample for everyone at once.
    ends = place[followees[edges]], place[graph.followers[edges]]
    chances = np.asarray(graph.probability)[edges]
    upstream = Simulator(LoadedGraph.from_numbers(graph.ids.filter(inside), *ends, chances))
    cascades = [upstream.cascade(int(place[user]), LONGEST_WAIT, rng) for _ in range(SAMPLES)]
    waits = np.full((graph.user_count, SAMPLES), LONGEST_WAIT, np.int16)
    waits[inside] = np.minimum(np.stack(cascades, axis=1), LONGEST_WAIT)
    return waits
