"""Compiles the kernels, or loads them from disk, before anyone is waiting for a delivery."""

from dataclasses import replace

from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.events import Event, Follow, Guard, Share, Unguard, batched
from scheduler.core.graph import Graph
from scheduler.core.settings import Settings


def warm_up(settings: Settings) -> None:
    """Run a few events of each kind through an engine with these settings."""
    graph = Graph.from_columns(texts("bcd"), texts("abc"))
    tick = settings.tick
    events: list[Event] = [
        Share("a", "x", 1),
        Share("a", "y", 1),
        Follow("e", "a", tick + 1),
        Unguard("d", tick + 1),
        Guard("d", tick + 1),
    ]
    for _ in Engine(graph, replace(settings, min_risk=0.0, claim_ttl=2 * tick)).run(batched(events)):
        pass
