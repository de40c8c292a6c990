"""The named simulated streams. Change one with `dataclasses.replace`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from replay.recording import Recording
from replay.sources import chung_lu
from replay.sources.si import UNREACHED, Simulator
from scheduler.core.arrays import Doubles, Longs, Texts, texts
from scheduler.core.events import Activity
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import MINUTE, SECOND

#: 2020-01-01T00:00:00Z. It is in the past so that a daemon on the event clock accepts the stream.
_EPOCH = 1_577_836_800 * SECOND


class Simulation(NamedTuple):
    recording: Recording
    guarded: Texts


@dataclass(frozen=True)
class Outbreak:
    """Claims that spread by SI on a Chung-Lu graph. Every share falls on the close of a tick."""

    name: str
    users: int = 2_000
    guarded: int = 200
    gamma: float = 2.5
    mean_degree: float = 10
    #: The paper's C. If given, it decides the mean degree.
    scale: float | None = None
    #: Use the paper's pruned graph, whose edges have probabilities of their own.
    as_printed: bool = False
    probability: float = 0.01
    #: In microseconds, as `tick` is.
    half_life: float = math.inf
    tick: int = MINUTE
    ticks: int = 100
    claims: int = 50
    #: The chance that a claim which has not started does so in a tick.
    start_chance: float = 0.095
    #: If given, claims start as a Poisson process instead, this many a tick.
    rate: float | None = None
    #: Relative origination rates of the best-connected users, best first. Without them all are alike.
    origination: tuple[float, ...] = ()

    def graph(self, rng: np.random.Generator) -> LoadedGraph:
        scale = self.scale or chung_lu.scale_for(self.users, self.mean_degree, self.gamma)
        weights = chung_lu.power_law(self.users, scale, self.gamma)
        if self.as_printed:
            return chung_lu.as_printed(weights)
        return chung_lu.sampled(weights, self.probability, rng)

    def starts(self, rng: np.random.Generator) -> Longs:
        """The tick in which each claim starts, counted from 1."""
        if self.rate is None:
            return np.asarray(rng.geometric(self.start_chance, self.claims))
        return np.asarray(np.ceil(rng.exponential(1 / self.rate, self.claims).cumsum()), np.int64)

    def simulate(self, seed: int) -> Simulation:
        for_graph, for_claims, for_guarded = np.random.default_rng(seed).spawn(3)
        graph = self.graph(for_graph)
        starts = np.sort(self.starts(for_claims))
        starts = starts[starts <= self.ticks]
        origins = for_claims.choice(self.users, len(starts), p=self._origin_chances(graph))
        simulator, cascades = Simulator(graph, half_life=self.half_life / self.tick), []
        for number, (start, origin) in enumerate(zip(starts.tolist(), origins.tolist(), strict=True), 1):
            arrival = simulator.cascade(origin, self.ticks - start, for_claims)
            sharers = np.flatnonzero(arrival != UNREACHED)
            times = _first_tick(self.tick) + (start + arrival[sharers].astype(np.int64)) * self.tick
            claims = pa.repeat(f"c{number}", len(sharers))
            cascades.append(Activity.of_shares(graph.ids.take(sharers), claims, times))
        shares = Activity.join(cascades)
        return _simulation(f"{self.name}, seed {seed}", graph, shares, self.guarded, for_guarded)

    def _origin_chances(self, graph: LoadedGraph) -> Doubles | None:
        """By user, the chance of being a claim's first sharer. None if all are alike."""
        if not self.origination:
            return None
        rates = np.zeros(self.users)
        best = np.argsort(-graph.follower_counts(), kind="stable")[: len(self.origination)]
        rates[best] = self.origination[: self.users]
        return rates / float(rates.sum())


@dataclass(frozen=True)
class LoadTest:
    """Not SI: users drawn in proportion to their degree share claims drawn evenly, at an even rate."""

    name: str
    users: int = 1_000_000
    #: Without a number, a tenth of the users.
    guarded: int | None = None
    #: Follows for each user. There is also one share for each user.
    mean_degree: float = 10
    gamma: float = 2.5
    probability: float = 0.001
    tick: int = MINUTE
    ticks: int = 100
    claims: int = 200

    def simulate(self, seed: int) -> Simulation:
        for_graph, rng, for_guarded = np.random.default_rng(seed).spawn(3)
        # Leaving out the nine heaviest keeps any one user from dominating: w_i = (i + 10)^(-2/3).
        weights = chung_lu.power_law(self.users + 9, 1, self.gamma)[9:]
        graph = chung_lu.directed(weights, round(self.users * self.mean_degree), self.probability, for_graph)
        degrees = graph.follower_counts()
        names = texts(f"c{number}" for number in range(1, self.claims + 1))
        shares = Activity.of_shares(
            graph.ids.take(rng.choice(self.users, self.users, p=degrees / degrees.sum())),
            names.take(rng.integers(self.claims, size=self.users)),
            _first_tick(self.tick) + rng.integers(1, self.ticks * self.tick, self.users, endpoint=True),
        )
        guarded = self.users // 10 if self.guarded is None else self.guarded
        return _simulation(f"{self.name}, seed {seed}", graph, shares, guarded, for_guarded)


BURST = Outbreak("burst")
STEADY = Outbreak("steady", rate=0.5)
PLATFORM = LoadTest("platform")
SCENARIOS: dict[str, Outbreak | LoadTest] = {"burst": BURST, "steady": STEADY, "platform": PLATFORM}


def _first_tick(tick: int) -> int:
    return _EPOCH // tick * tick


def _simulation(
    name: str, graph: LoadedGraph, shares: Activity, guarded: int, rng: np.random.Generator
) -> Simulation:
    # A user with no edge would be missing from the graph's file, and could never be exposed.
    linked = np.flatnonzero(graph.follower_counts() + graph.followee_counts())
    chosen = np.sort(rng.choice(linked, min(guarded, len(linked)), replace=False))
    recording = Recording(graph, [shares.in_recorded_order()] if len(shares) else [], name)
    return Simulation(recording, graph.ids.take(chosen))
