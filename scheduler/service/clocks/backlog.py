"""For the wall clock: what a scan of the backlog found, before any of that backlog was applied.

The *backlog* is the input that was waiting when a shard started. A share near its start may be followed, much
later, by an opt-out, an erasure, a retraction or a pause. Opt-outs and erasures recall deliveries until they
are applied in their turn. A retraction, and a pause that the backlog does not end, are applied first of all.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

from scheduler.core.events import Pause, Resume, Retract, Step
from scheduler.core.exposure.stops_ahead import StopsAhead
from scheduler.service.clocks.entries import RARE, Entries


class Backlog:
    def __init__(self, ends: Mapping[int, int]) -> None:
        #: By partition, the offset at which the backlog ends.
        self.ends, self.stops = ends, StopsAhead()
        self._retractions: dict[str, Retract] = {}
        #: By claim and partition, the last pause or resume, with the time by which partitions are merged.
        self._switches: dict[str, dict[int, tuple[int, Pause | Resume]]] = {}
        self._pauses_ahead: Counter[str] = Counter()

    def scan(self, batch: Entries) -> None:
        """Take note of the next batch of one partition."""
        self.stops.found(batch.events)
        for row in batch.rows_of(RARE):
            self.stops.found(event := batch.others[row])
            if isinstance(event, Retract):
                self._retractions[event.claim] = event
            elif isinstance(event, Pause | Resume):
                time = min(event.time, int(batch.timestamps[row]))
                self._switches.setdefault(event.claim, {})[batch.messages[row].partition] = time, event
                self._pauses_ahead[event.claim] += isinstance(event, Pause)

    def to_apply_first(self) -> Iterator[Retract | Pause]:
        yield from self._retractions.values()
        for claim, by_partition in self._switches.items():
            _, last = max(by_partition.values(), key=lambda each: (each[0], isinstance(each[1], Pause)))
            if isinstance(last, Pause):
                yield last
            else:
                del self._pauses_ahead[claim]

    def admits(self, step: Step) -> bool:
        """Take note that the step's turn has come. False for a resume that a pause further on overrules."""
        self.stops.applied(step)
        if isinstance(step, Pause):
            self._pauses_ahead[step.claim] -= 1
        return not (isinstance(step, Resume) and self._pauses_ahead[step.claim] > 0)
