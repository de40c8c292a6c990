"""Runs a few events through a small engine, to call every numba kernel that these settings will need."""

from collections import deque
from dataclasses import replace
from itertools import chain

from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.events import Erase, Event, Follow, Guard, Share, Unguard
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings


def warm_up(settings: Settings) -> None:
    """Compile the kernels, or load them from disk, before anyone is waiting for a delivery."""
    graph = LoadedGraph.from_columns(texts("bcd"), texts("abc"))
    tick = settings.tick
    events: list[Event] = [
        Share("a", "x", 1),
        Share("a", "y", 1),
        Follow("e", "b", tick + 1),
        Unguard("d", tick + 1),
        Guard("d", tick + 1),
        Erase("e", tick + 1),
    ]
    settings = replace(settings, min_risk=0.0, claim_ttl=2 * tick)
    engine = Engine(graph, settings, outcomes=True)
    deque(chain.from_iterable(event_time.run(engine, events)), 0)
    engine.view.explain("d")
    deque(chain(engine.view.user("d", list, 1), engine.view.claims.table(1)), 0)
    engine.view.load_summary()
    if engine.rate:
        engine.rate.price(engine.clock)
    Engine(graph, settings).state.restore([engine.state.checkpoint(begin_snapshot=True)])
