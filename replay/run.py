"""A recording through the engine, offline."""

import heapq
import logging
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from replay.recording import Recording
from scheduler.core import event_time
from scheduler.core.arrays import Texts
from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.events import Activity, Step
from scheduler.core.settings import Settings

#: On a smaller graph, handing work to a thread costs more than the work.
_EDGES_FOR_THREADS = 500_000
_MAX_THREADS = 4

log = logging.getLogger(__name__)


def replay(
    recording: Recording,
    settings: Settings,
    guarded: Texts | None = None,
    *,
    advance: Callable[[int], None] | None = None,
) -> Iterator[Deliveries]:
    """What a daemon on the event clock would deliver. `advance` is called with each count of events done.

    Shards' deliveries are merged tick by tick.
    """
    graph, catalogue = recording.graph, recording.catalogue
    threads = min(os.cpu_count() or 1, _MAX_THREADS)
    count = settings.max_rate.shards if settings.max_rate else 1
    with ThreadPoolExecutor(threads) as pool:
        mapper = pool.map if threads > 1 and graph.edge_count >= _EDGES_FOR_THREADS else map
        engines = [
            Engine(graph, settings, guarded, shard=(index, count), catalogue=catalogue, mapper=mapper)
            for index in range(count)
        ]
        shards = [
            filter(len, event_time.run(engine, _steps(recording, advance if engine is engines[0] else None)))
            for engine in engines
        ]
        yield from heapq.merge(*shards, key=lambda part: int(part.rows["decided"][0]))
    if refused := engines[0].take_refused():
        log.warning(
            "%d shares were refused because %d claims were active, first for %r: see --max-claims",
            *(len(refused), settings.max_claims, refused[0].claim),
        )


def _steps(recording: Recording, advance: Callable[[int], None] | None) -> Iterator[Step]:
    size = max(recording.event_count // 50, 1_000)
    for step in recording.events:
        count = len(step) if isinstance(step, Activity) else 1
        for start in range(0, count, size):
            yield step[start : start + size] if isinstance(step, Activity) else step
            if advance:
                advance(min(size, count - start))
