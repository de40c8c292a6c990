"""A seeded stream without end, with ties, claims that come and go, and every kind of live change."""

import random
from dataclasses import replace
from itertools import count, islice

import networkx as nx

from scheduler.core.events import (
    Content,
    Follow,
    Guard,
    Prebunk,
    Retract,
    Share,
    Unfollow,
    Unguard,
    recorded_order,
)
from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from tests.core.worlds import START, TICK, World

#: Claims outlive their sharing by little, so some are forgotten and a few are born again.
SETTINGS = Settings(tick=TICK, claim_ttl=8 * TICK, min_risk=0.0)


def network(seed, users):
    rng = random.Random(seed)
    follows = nx.DiGraph()
    for user in range(users):
        for followee in rng.sample(range(users), 5):
            if followee != user:
                follows.add_edge(f"u{user}", f"u{followee}", p=0.125)
    return follows


def stream(seed, follows):
    """Lists of events with one time each, in recorded order. About 40 events fall in a tick."""
    rng = random.Random(seed)
    users, edges, time = [*follows, "newcomer"], list(follows.edges), START
    for step in count():
        time += rng.randint(1, 6) * SECOND
        events = []
        for user in rng.sample(users, rng.randint(1, 4)):
            claim = f"c{step // 40 + int(rng.expovariate(0.4))}"
            kinds = {
                Share(user, claim, time): 400,
                Follow(user, rng.choice(users), time, 0.25): 8,
                Unfollow(*rng.choice(edges), time): 8,
                Guard(user, time): 8,
                Unguard(user, time): 2,
                Prebunk(claim, Content(title=f"As of step {step}"), time): 4,
                Retract(f"c{step // 40}", time): 1,
            }
            events += rng.choices(list(kinds), list(kinds.values()))
        yield sorted(events, key=recorded_order)


def busy_world(seed, users=300, steps=400, **settings):
    follows = network(seed, users)
    events = [event for events in islice(stream(seed, follows), steps) for event in events]
    return World(follows, None, events, replace(SETTINGS, **settings))
