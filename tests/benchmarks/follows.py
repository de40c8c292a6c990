"""A follow or an unfollow for every share, beside the shares alone, with 10,000 active claims."""

from collections import deque

import numpy as np

from scheduler.core.arrays import texts
from scheduler.core.engine import Engine, warm_up
from scheduler.core.events import Follow, Share, Unfollow
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.formats.messages.codec import encode_deliveries
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.state.pieces import encode_checkpoint
from tests.benchmarks.harness import TICK, timed
from tests.core.worlds import START

CLAIMS, FOLLOWEES, TICKS = 10_000, 10, 20


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    users = 20_000 if quick else 100_000
    return [
        (
            f"Shares with as many follows and unfollows, beside alone: {rate:,} a tick, {name}",
            *_seconds(users, rate, probability),
            "s",
        )
        for name, probability in (("the default model", None), ("every claim likely", 0.01))
        for rate in (50, 1_000)
    ]


def _seconds(users, rate, probability):
    """Each side takes the same turns, with the daemon's defaults, and checkpoints as a daemon does."""
    rng, settings = np.random.default_rng(0), Settings(solver="glop")
    followers, followees = rng.integers(users, size=(2, FOLLOWEES * users), dtype=np.int32)
    chances = probability and np.full(len(followers), probability, np.float32)
    graph = LoadedGraph.from_numbers(texts(map(str, range(users))), followers, followees, chances)
    warm_up(settings)

    def anyone():
        return str(rng.integers(users))

    engines, seconds = [Engine(graph, settings, incremental=True) for _ in range(2)], [0.0, 0.0]
    first = [Share(anyone(), f"c{number % CLAIMS}", START) for number in range(2 * CLAIMS)]
    for engine in engines:
        _serve(engine, [*first, Follow("0", "1", START)])
        list(engine.advance(START + 10 * TICK))
    for tick in range(10, 10 + TICKS):
        both = []
        for number, edge in enumerate(rng.integers(len(followers), size=rate)):
            at = START + tick * TICK + 1 + number
            old = Unfollow(str(followers[edge]), str(followees[edge]), at)
            change = Follow(anyone(), anyone(), at, probability) if number % 2 else old
            both += [Share(anyone(), f"c{rng.integers(CLAIMS)}", at), change]
        for side, events in enumerate((both, both[::2])):
            seconds[side] += timed(_serve, engines[side], events)[0]
    return seconds


def _serve(engine, events):
    for deliveries in engine.run(events):
        deque(encode_deliveries(deliveries), 0)
    encode_checkpoint(ShardCheckpoint(engine.checkpoint(), {}, [], 0))
