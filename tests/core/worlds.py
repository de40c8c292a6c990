"""Small random graphs and streams, dense in the awkward cases: ties, repeats, expiry and live changes."""

import math
import random
from dataclasses import dataclass, replace
from functools import cache

import networkx as nx
import numpy as np

from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.events import (
    ALL_CLAIMS,
    Content,
    Erase,
    Follow,
    Guard,
    Pause,
    Prebunk,
    Profile,
    Resume,
    Retract,
    Share,
    Unfollow,
    Unguard,
    recorded_order,
)
from scheduler.core.local_time import Zones
from scheduler.core.model import Model
from scheduler.core.network.follows import Follows
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, MINUTE
from scheduler.formats.time_zones import offsets, parse_quiet_hours

TICK = MINUTE
#: Limits under which a snapshot of a small world takes many checkpoints, however often it is interrupted.
SLOW_SNAPSHOTS = {"snapshot_rows": 100, "snapshot_rows_per_write": 0, "snapshot_speed_up": 1}
START = 29_000_000 * TICK


@dataclass(frozen=True)
class World:
    #: An edge runs from follower to followee, and has a probability `p`.
    follows: nx.DiGraph
    guarded: list | None
    events: list
    settings: Settings

    def with_settings(self, **changes):
        return replace(self, settings=replace(self.settings, **changes))

    def with_limits(self, **changes):
        return self.with_settings(limits=replace(self.settings.limits, **changes))

    def engine(self, **options):
        guarded = None if self.guarded is None else texts(self.guarded)
        return Engine(graph_of(self.follows), self.settings, guarded, **options)

    def deliveries(self, **options):
        return flat(event_time.run(self.engine(**options), self.events))


def seeds_of(policy, count):
    """`count` seeds that no other policy gets, since all policies share most of the code under test."""
    first = count * list(POLICIES).index(policy)
    return range(first, first + count)


@cache
def plain_run(make, seed, policy, estimator):
    """The deliveries that many tests compare theirs with, under the default limits."""
    return make(seed, policy=policy, estimator=estimator).deliveries()


def flat(parts):
    return [delivery for part in parts for delivery in part]


def graph_of(follows):
    edges = list(follows.edges(data="p"))
    probability = np.array([math.nan if p is None else p for _, _, p in edges], np.float32)
    return LoadedGraph.from_columns(
        texts(e[0] for e in edges), texts(e[1] for e in edges), probability, follows
    )


def chain(*users, p=0.1):
    """Each user follows the one before."""
    follows = nx.DiGraph()
    follows.add_edges_from(zip(users[1:], users, strict=False), p=p)
    return follows


def random_world(seed, **settings):
    """Odd seeds have live changes."""
    rng = random.Random(seed)
    users = [f"u{number}" for number in range(rng.randint(8, 40))]
    follows = nx.DiGraph()
    follows.add_nodes_from(users)
    for _ in range(rng.randint(len(users), 3 * len(users))):
        follows.add_edge(*rng.sample(users, 2), p=rng.uniform(0.002, 0.1))
    everyone = [*users, "new1", "new2", "new3"]
    guarded = None if rng.random() < 0.5 else rng.sample(everyone, len(users) // 2)
    claims = [f"c{number}" for number in range(rng.randint(2, 14))]

    events, time = [], START
    for _ in range(rng.randint(30, 120)):
        time += rng.choice([0, 0, 1, TICK // 3, TICK // 2, -time % TICK, TICK, rng.choice([0, 9]) * TICK])
        user, claim = rng.choice(everyone), rng.choice(claims)
        if seed % 2 and rng.random() < 0.25:
            changes = [
                Follow(user, rng.choice(everyone), time, rng.uniform(0.002, 0.1)),
                Unfollow(*rng.choice(list(follows.edges)), time),
                Guard(user, time),
                Unguard(user, time),
                Retract(claim, time),
                Prebunk(claim, Content(title=f"as of {time}"), time),
            ]
            events += rng.choices(changes, [6, 3, 3, 3, 1, 1])
        else:
            events.append(Share(user, claim, time))
    drawn = Settings(
        tick=TICK,
        claim_ttl=rng.choice([TICK // 2, 6 * TICK, 20 * TICK, 10_000 * TICK, 10_000 * TICK]),
        beta=rng.choice([0.5, 0.9, 1.0]),
        horizon=rng.randint(2, 4),
        min_risk=rng.choice([0.0, 0.05, 0.3]),
        quantile=0.1,
        model=Model(tick=TICK, half_life=rng.choice([math.inf, 5.0 * TICK, 40.0 * TICK])),
    )
    return World(follows, guarded, sorted(events, key=recorded_order), replace(drawn, **settings))


def shifting_world(seed, **settings):
    """Half the events are follows and unfollows, many among users whom the graph file does not have.

    The model gives every edge its hazard, but for a few in the worlds of odd seeds.
    """
    rng = random.Random(seed)
    users = [f"u{number}" for number in rng.sample(range(100), rng.randint(20, 60))]
    follows = nx.DiGraph()
    follows.add_edges_from((rng.sample(users[: len(users) // 2], 2) for _ in users), p=None)
    edges, events, time = list(follows.edges), [], START
    for step in range(rng.randint(200, 400)):
        time += rng.choice([0, 1, TICK // 7, TICK // 2, rng.choice([0, 0, 0, 5]) * TICK])
        user, claim = rng.choice(users), f"c{step // 25 + int(rng.expovariate(0.5)) - rng.choice([0, 0, 4])}"
        edges.append(tuple(rng.sample(users, 2)))
        kinds = {
            Share(user, claim, time): 40,
            Share(f"stranger {step}", claim, time): 3,
            Follow(*edges[-1], time, 0.05 if seed % 2 and rng.random() < 0.02 else None): 25,
            Unfollow(*rng.choice(edges), time): 25,
            Unguard(user, time): 1,
            Guard(user, time): 3,
        }
        events += rng.choices(list(kinds), list(kinds.values()))
    drawn = Settings(
        tick=TICK,
        claim_ttl=rng.choice([12, 10_000]) * TICK,
        horizon=rng.choice([2, 2, 3, 4]),
        min_risk=rng.choice([0.05, 0.15, 0.3]),
        model=Model(
            TICK,
            0.03,
            rng.choice([3.0, 10.0]) * TICK,
            dilution=0.5,
            origin_boost=rng.choice([1, 3]),
            ageing=seed % 3 / 8,
            crowding=seed % 4 / 12,
            fatigue=0.3,
            past_shares=tuple((user, place % 3) for place, user in enumerate(users[seed % 5 :: 2])),
        ),
    )
    guarded = None if rng.random() < 0.7 else rng.sample(users, len(users) // 2)
    return World(follows, guarded, sorted(events, key=recorded_order), replace(drawn, **settings))


#: Between them: offsets of a half and three quarters of an hour, and clocks that change at midnight.
ZONES = ["Europe/Berlin", "America/Santiago", "Asia/Kathmandu", "Australia/Lord_Howe", "America/Havana"]
#: A day or two before clocks change in those, in 2026: 8 and 29 March, 5 April, 6 September, 25 October and
#: 1 November.
_BEFORE_CHANGES = [day * DAY for day in (20519, 20540, 20546, 20700, 20750, 20757)]


def night_world(seed, **settings):
    """`random_world` slowed to last some days, among users in several zones who have quiet hours or a cap."""
    world, rng = random_world(seed), random.Random(-seed)
    slower, start = rng.choice([20, 45, 60]), rng.choice(_BEFORE_CHANGES)
    users = sorted(world.guarded or world.follows)
    events = [replace(event, time=start + (event.time - START) * slower) for event in world.events]
    events += [Guard(rng.choice(users), rng.choice(events).time, rng.choice(ZONES)) for _ in range(seed % 4)]
    listed = rng.sample(users, len(users) // 2)
    tick, model = TICK * slower, world.settings.model
    quiet = rng.choice(["22:00-08:00", "00:00-02:30", "02:15-02:45", "09:00-23:30"])
    drawn = replace(
        world.settings,
        tick=tick,
        claim_ttl=min(world.settings.claim_ttl, 200 * TICK) * slower,
        model=Model(tick=tick, half_life=model.half_life * slower),
        quiet_hours=None if seed % 3 == 2 else parse_quiet_hours(quiet),
        daily_cap=None if seed % 3 == 1 else rng.choice([1, 2, 4]),
        zones=Zones(rng.choice(ZONES), offsets, texts(listed), texts(rng.choice(ZONES) for _ in listed)),
    )
    return replace(world, events=sorted(events, key=recorded_order), settings=replace(drawn, **settings))


def stopping_world(seed, **settings):
    """A world with erasures, pauses, late reports and retried choices. Every third has local time too."""
    world, rng = (night_world if seed % 3 == 2 else random_world)(seed), random.Random(f"stops {seed}")
    tick, events, choices, pauses = world.settings.tick, [], [], []
    users = [*rng.sample(sorted(world.follows), 5), "new1"]
    for event in world.events:
        late = isinstance(event, Share) and rng.random() < 0.2
        events.append(replace(event, posted=event.time - rng.choice([1, 5]) * tick) if late else event)
        user, time = rng.choice(users), event.time
        claim = rng.choice([ALL_CLAIMS, *[getattr(event, "claim", ALL_CLAIMS)] * 3])
        kinds = {
            Erase(user, time): 2,
            Unguard(user, time): 2,
            Guard(user, time, rng.choice([None, *ZONES]), rng.choice([None, "de"])): 5,
            Profile(user, time, rng.choice(ZONES)): 2,
            Follow(*rng.sample(users, 2), time, 0.05): 3,
            Unfollow(*rng.choice(list(world.follows.edges)), time): 2,
            Pause(claim, time): 2,
            Resume(pauses[0] if pauses else claim, time): 3,
        }
        for extra in rng.choices(list(kinds), list(kinds.values()), k=rng.choice([0, 0, 0, 1, 2])):
            events.append(extra)
            choices += [extra] * isinstance(extra, Guard | Unguard)
            pauses = (
                [*pauses, extra.claim] if isinstance(extra, Pause) else pauses[isinstance(extra, Resume) :]
            )
        if choices and rng.random() < 0.1:
            events.append(rng.choice(choices))
    events += [Resume(claim, world.events[-1].time + tick) for claim in pauses]
    world = replace(world, events=events)
    return world.with_settings(**{"stale_after": rng.choice([None, tick, 3 * tick])} | settings)


def hazards_of(graph, model, tick):
    """By edge of a loaded graph."""
    follows = Follows(graph, Settings(tick=tick, model=model))
    return follows.hazards(graph.followees(), np.arange(graph.edge_count))
