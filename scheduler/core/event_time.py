"""Drives an engine by the times on its events, as a replay and the daemon's event clock do."""

from collections.abc import Iterable, Iterator

from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.events import Activity, Event, Step, effective_times, in_steps
from scheduler.core.units import NEVER


def run(engine: Engine, events: Iterable[Event | Step]) -> Iterator[Deliveries]:
    """Feed a whole stream, and then close the tick that its last event falls in."""
    yield from feed(engine, events)
    if engine.clock != NEVER:
        yield from advance(engine, engine.settings.tick_end(engine.clock))


def feed(engine: Engine, events: Iterable[Event | Step]) -> Iterator[Deliveries]:
    """Apply events in order. Before each event, close the ticks that end earlier than it."""
    for step in in_steps(events):
        times, start = effective_times(step, engine.clock), 0
        while start < len(times):
            first = int(times[start])
            stop = int(times.searchsorted(engine.settings.tick_end(first), "right"))
            yield from advance(engine, first - 1)
            is_split = stop - start < len(times)
            if deliveries := engine.apply(step[start:stop] if is_split and type(step) is Activity else step):
                yield deliveries
            start = stop


def advance(engine: Engine, until: int) -> Iterator[Deliveries]:
    """Close every tick that ends at or before `until`. A tick with nothing to do costs nothing."""
    while (at := engine.next_tick) is not None and at <= until:
        yield from filter(None, engine.close_tick(at))
    engine.skip_ticks(until)
