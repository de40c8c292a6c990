"""Small recordings written out in full or drawn at random, and deliveries made by hand."""

import random
from dataclasses import replace

import numpy as np

from replay.recording import Recording
from scheduler.core.arrays import Texts, texts
from scheduler.core.deliveries import ROW, Deliveries, Reason, Subject
from scheduler.core.events import (
    Content,
    Erase,
    Event,
    Follow,
    Guard,
    Pause,
    Prebunk,
    Resume,
    Retract,
    Share,
    Unfollow,
    Unguard,
    in_steps,
    recorded_order,
    unbatched,
)
from scheduler.core.network.ids import IdTable
from scheduler.core.network.loaded_graph import LoadedGraph


def recording(follows: str, events: list[Event]) -> Recording:
    """`follows` is like "ab bc": a follows b, and b follows c."""
    pairs = follows.split()
    graph = LoadedGraph.from_columns(texts(pair[0] for pair in pairs), texts(pair[1] for pair in pairs))
    return Recording(graph, list(in_steps(sorted(events, key=recorded_order))))


def deliveries(*made: tuple[str, str, int, Reason]) -> list[Deliveries]:
    """From (user, claim, time, reason)."""
    users = sorted({user for user, *_ in made}, reverse=True)
    rows = np.zeros(len(made), ROW)
    rows["user"] = [users.index(user) for user, *_ in made]
    rows["subject"] = range(len(made))
    rows["time"] = [time for *_, time, _ in made]
    rows["reason"] = [reason for *_, reason in made]
    return [Deliveries(IdTable(texts(users)), [Subject(claim, 0, None) for _, claim, *_ in made], rows)]


def random_stream(seed: int, unit: int = 1) -> tuple[Recording, Texts | None]:
    """Every kind of event, with many ties, over 200 units of time. The user `j` is not in the graph."""
    rng = np.random.default_rng(seed)
    users = list("abcdefghij")
    follows = " ".join(a + b for a in users[:-1] for b in users[:-1] if rng.random() < 0.2)
    events: list[Event] = []
    for _ in range(90):
        user, other = rng.choice(users, 2).tolist()
        claim, time = f"c{rng.integers(6)}", int(rng.integers(50)) * 4 * unit
        kinds = [
            Share(user, claim, time),
            Follow(user, other, time),
            Unfollow(user, other, time),
            Guard(user, time),
            Unguard(user, time),
            Retract(claim, time),
        ]
        events.append(kinds[rng.choice(6, p=[0.6, 0.1, 0.15, 0.08, 0.06, 0.01]) if seed % 4 else 0])
    return recording(follows, events), texts(users[::2]) if seed % 3 else None


def eventful_stream(seed: int) -> tuple[Recording, Texts | None]:
    """`random_stream` with erasures, returns, pauses and reviews, and in every third some late shares."""
    (source, guarded), rng = random_stream(seed), random.Random(seed)
    events = list(unbatched(source.events))
    for _ in range(rng.choice([2, 8])):
        user, time = rng.choice("abcdefghij"), rng.randrange(50) * 4
        back = time + rng.choice([0, 4, 20])
        events += [Erase(user, time), Guard(user, back)][: rng.choice([1, 2, 2])]
        for other in rng.sample("abcdefghij", 3):
            events += [Follow(user, other, back + rng.choice([0, 8])), Follow(other, user, time + 8)]
    for _ in range(rng.choice([0, 3, 9])):
        claim, time = rng.choice(["", "", "c0", "c1", "c2", "c3"]), rng.randrange(50) * 4
        events += [Pause(claim, time), Resume(claim, time + rng.choice([0, 4, 20, 48]))][
            : rng.choice([1, *[2] * 9])
        ]
    if seed % 3 == 1:
        events += [Prebunk(f"c{n}", Content(title="No"), rng.randrange(10) * 4) for n in range(3)]
        late = [isinstance(event, Share) and rng.random() < 0.4 for event in events]
        events = [
            replace(e, posted=e.time - rng.randrange(30)) if is_late else e
            for e, is_late in zip(events, late, strict=True)
        ]
    return replace(source, events=list(in_steps(sorted(events, key=recorded_order)))), guarded
