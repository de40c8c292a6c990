"""For the wall clock: what a scan of the backlog found, before any of that backlog was applied.

The *backlog* is the input that was waiting when a shard started. A share near its start may be followed, much
later, by an opt-out, an erasure, a retraction or a pause. Opt-outs and erasures recall deliveries until they
are applied in their turn. A retraction is applied first of all. So is a pause, unless the backlog ends it and
corrects none of its claims' words.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

from scheduler.core.events import ALL_CLAIMS, UNGUARD, Erase, Pause, Prebunk, Resume, Retract, Step
from scheduler.core.exposure.stops_ahead import StopsAhead
from scheduler.service.clocks.entries import RARE, Entries


def has_stops(batch: Entries) -> bool:
    """Whether the batch has an opt-out, an erasure, a retraction or a pause."""
    rare = batch.others[batch.rows_of(RARE)]
    return UNGUARD in batch.events.kinds or any(isinstance(event, Erase | Retract | Pause) for event in rare)


class Backlog:
    def __init__(self, ends: Mapping[int, int]) -> None:
        #: By partition, the offset at which the backlog ends.
        self.ends, self.stops = ends, StopsAhead()
        self._retractions: dict[str, Retract] = {}
        #: By claim and partition, the last pause or resume, with the time by which partitions are merged.
        self._switches: dict[str, dict[int, tuple[int, Pause | Resume]]] = {}
        #: By claim: its last pause, and how many of its pauses have not been applied yet.
        self._pauses: dict[str, Pause] = {}
        self._pauses_ahead: Counter[str] = Counter()
        #: The claims with a `prebunk` event in the backlog, and `ALL_CLAIMS` if there is any.
        self._corrected: set[str] = set()

    def scan(self, batch: Entries) -> None:
        """Take note of the next batch of one partition."""
        self.stops.found(batch.events)
        for row in batch.rows_of(RARE):
            self.stops.found(event := batch.others[row])
            if isinstance(event, Retract):
                self._retractions[event.claim] = event
            elif isinstance(event, Prebunk):
                self._corrected |= {event.claim, ALL_CLAIMS}
            elif isinstance(event, Pause | Resume):
                time = min(event.time, int(batch.timestamps[row]))
                self._switches.setdefault(event.claim, {})[batch.messages[row].partition] = time, event
                if isinstance(event, Pause):
                    self._pauses[event.claim] = event
                    self._pauses_ahead[event.claim] += 1

    def to_apply_first(self) -> Iterator[Retract | Pause]:
        yield from self._retractions.values()
        for claim, pause in self._pauses.items():
            switches = self._switches[claim].values()
            _, last = max(switches, key=lambda each: (each[0], isinstance(each[1], Pause)))
            if isinstance(last, Pause) or claim in self._corrected:
                yield pause
            else:
                del self._pauses_ahead[claim]

    def admits(self, step: Step) -> bool:
        """Take note that the step's turn has come. False for a resume that a pause further on overrules."""
        self.stops.applied(step)
        if isinstance(step, Pause):
            self._pauses_ahead[step.claim] -= 1
        return not (isinstance(step, Resume) and self._pauses_ahead[step.claim] > 0)
