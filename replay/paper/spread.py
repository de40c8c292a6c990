"""The second experiment: how far claims spread when the best-connected users are guarded.

Each tick's shares go into the engine and its prebunks go back into the simulation, where a user on whom a
prebunk works does not share that claim. Nothing else tells the simulation who is guarded.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from replay.guarding import part_of
from replay.paper.setting import SETTINGS, Plan
from replay.sources.scenarios import Outbreak
from replay.sources.si import UNREACHED
from scheduler.core import event_time
from scheduler.core.arrays import Doubles, Ints, Longs, Texts, ranges, texts
from scheduler.core.engine import Engine
from scheduler.core.events import Activity
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings


@dataclass(frozen=True, eq=False)
class World:
    """Every draw, made beforehand, so that two runs differ only by their prebunks."""

    graph: LoadedGraph
    #: By claim: its first tick, and its first sharer.
    starts: Longs
    origins: Longs
    #: (claims, edges): the ticks that the claim takes to cross.
    delays: Ints
    #: (claims, users): a prebunk works if the efficacy is above this.
    stubbornness: Doubles
    #: (claims, users): how far into its tick the share falls, from 0 to 1.
    moments: Doubles

    @classmethod
    def draw(cls, outbreak: Outbreak, seed: int) -> "World":
        rng = np.random.default_rng(seed)
        graph, starts = outbreak.graph(rng), outbreak.starts(rng)
        if graph.probability is None:
            raise ValueError("every edge needs a probability")
        origins = rng.integers(graph.user_count, size=len(starts))
        delays = rng.geometric(graph.probability, (len(starts), graph.edge_count))
        if (retention := 0.5 ** (outbreak.tick / outbreak.half_life)) < 1:
            # A fading share takes longer to add up to the same hazard, and may never do so.
            faded = np.cumsum(retention ** np.arange(outbreak.ticks))
            delays = faded.searchsorted(delays) + 1
        return cls(
            graph, starts, origins, delays.astype(np.int32), *rng.random((2, len(starts), graph.user_count))
        )


class Spread(NamedTuple):
    graph: str
    fraction: float
    efficacy: float
    #: (claims, ticks + 1): the part of all users who have shared, by ticks since the claim began.
    misinformed: Doubles


def measure(outbreak: Outbreak, plan: Plan) -> Iterator[Spread]:
    world = World.draw(outbreak, plan.seed)
    users = world.graph.user_count
    for efficacy in plan.efficacies:
        for fraction in plan.fractions:
            # A Chung-Lu user's id is their rank by expected degree, which is what the paper chooses by.
            guarded = texts(map(str, range(part_of(users, fraction))))
            ages = closed_loop(world, SETTINGS, guarded, efficacy, outbreak.ticks)
            new = [np.bincount(row[row != UNREACHED], minlength=outbreak.ticks + 1) for row in ages]
            yield Spread(outbreak.name, fraction, efficacy, np.cumsum(new, axis=1) / users)


def closed_loop(world: World, settings: Settings, guarded: Texts, efficacy: float, ticks: int) -> Longs:
    """(claims, users): the claim's age when each user shares it, up to `ticks`, or else `UNREACHED`."""
    graph, starts = world.graph, world.starts[:, None]
    engine = Engine(graph, settings, guarded)
    names = texts(map(str, range(len(starts))))
    ages = np.full(world.stubbornness.shape, UNREACHED, np.int64)
    ages[np.arange(len(starts)), world.origins] = 0
    immune = np.zeros(ages.shape, np.bool_)

    for now in range(int(starts.min()), int(starts.max()) + ticks + 1):
        due = (ages == now - starts) & (ages <= ticks)
        ages[due & immune] = UNREACHED
        claims, users = np.nonzero(due & ~immune)

        time = now * settings.tick
        times = time - 1 - ((1 - world.moments[claims, users]) * (settings.tick - 2)).astype(np.int64)
        shares = Activity.of_shares(graph.ids.take(users), names.take(claims), times)
        for deliveries in (
            *event_time.feed(engine, [shares.in_recorded_order()]),
            *event_time.advance(engine, time),
        ):
            subjects = np.array([int(subject.claim) for subject in deliveries.subjects], np.int64)
            pushes = deliveries.rows[~deliveries.rows["silent"]]
            pairs = subjects[pushes["subject"]], pushes["user"]
            immune[pairs] = world.stubbornness[pairs] < efficacy

        counts = graph.follower_counts()[users]
        edges, claims = ranges(graph.indptr[users], counts), np.repeat(claims, counts)
        arrivals = now - world.starts[claims] + world.delays[claims, edges]
        np.minimum.at(ages, (claims, graph.followers[edges]), arrivals)
    return np.where(ages <= ticks, ages, UNREACHED)
