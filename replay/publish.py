"""A recording as a live stream."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

from scheduler.core.events import Event, Share
from scheduler.core.units import NEVER, SECOND
from scheduler.formats.messages.fields import LinkShare, Mark

#: Each pause costs a mark on every partition and a flush, so events closer than this leave together.
_SHORTEST_PAUSE = SECOND // 50
#: A long pause has a mark this often, so that a daemon on the event clock closes its ticks on time.
_LONGEST_PAUSE = SECOND


def paced(
    events: Iterable[Event | LinkShare],
    speed: float = math.inf,
    *,
    now: bool = False,
    clock: Callable[[], float] = time.time,
    sleep: Callable[[float], None] = time.sleep,
) -> Iterator[Event | LinkShare | Mark]:
    """The events, each when it is due, with a mark before every pause and one that ends the stream.

    `speed` is recorded seconds per second. With `now` an event carries the time at which it was due
    instead of its own. Events at different times keep different times, and so their order.
    """
    sent = NEVER
    for recorded, simultaneous in groupby(events, attrgetter("time")):
        present = round(clock() * SECOND)
        if sent == NEVER:
            first, started = recorded, present
        due = started + round((recorded - first) / speed) if math.isfinite(speed) else present
        sent = max(due, sent + 1) if now else recorded
        while present < due:
            reached = present if now else first + round((present - started) * speed)
            yield Mark(min(reached, sent - 1))
            sleep(min(max(due - present, _SHORTEST_PAUSE), _LONGEST_PAUSE) / SECOND)
            present = round(clock() * SECOND)
        for event in simultaneous:
            yield _redated(event, sent) if now else event
    if sent != NEVER:
        yield Mark(sent, end=True)


def _redated(event: Event | LinkShare, time: int) -> Event | LinkShare:
    """A share that was reported late stays as late, so that it is as stale as in the recording."""
    if isinstance(event, Share | LinkShare) and event.posted is not None:
        return replace(event, time=time, posted=event.posted + time - event.time)
    return replace(event, time=time)
