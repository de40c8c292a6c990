"""For the wall clock: when messages were written to the input, and up to when all of them have been applied.

A claim must not expire while a share that would keep it alive waits to be read, or that share would start it
again under new delivery ids. And the ids contain the date of the claim's first share, so every reader of the
topic has to agree on which that is: the one written first, though another partition's may be read sooner.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Longs
from scheduler.core.events import SHARE, Arrival
from scheduler.core.units import FOREVER, NEVER, SECOND
from scheduler.service.clocks.base import now
from scheduler.service.clocks.entries import LINK, Entries
from scheduler.service.clocks.merge import Merge
from scheduler.transport.link import Source

#: How often the partitions' ends are looked up, if no new claim asks for it sooner.
_CENSUS_EVERY = SECOND
#: A record is taken to be readable this long after its producer stamped it.
_IN_FLIGHT = 25_000
#: A new claim's first share waits no longer than this for the other partitions.
_PATIENCE = SECOND


class _First(NamedTuple):
    """The first share of a claim to be written, of those read so far."""

    written: int
    date: int
    #: When the first was read; and the earliest place of any of them in the merged order.
    seen: int
    at: int


class Arrivals:
    def __init__(
        self,
        source: Source,
        merge: Merge,
        claims_of: Callable[[str], Sequence[str]],
        is_active: Callable[[str, int], bool],
        watermark: int,
    ) -> None:
        """`claims_of` gives those that a link would share if it were applied now."""
        #: All input that was written by then has been applied.
        self.watermark = watermark
        self._source, self._lanes, self._claims_of, self._is_active = (
            source,
            merge.lanes,
            claims_of,
            is_active,
        )
        #: By partition: all that was written to it by then has been read.
        self._read_to = dict.fromkeys(self._lanes, watermark)
        #: When the ends were last asked for, and those that reading has not reached yet.
        self._asked, self._ends = NEVER, dict[int, int]()
        self._answered = True
        self._firsts: dict[str, _First] = {}
        self._births: dict[str, int] = {}
        self._now = now()

    def saw(self, run: Entries) -> None:
        """They have just joined their lane."""
        partition, written = run.messages[0].partition, run.written
        latest = written.max(where=written <= self._now + _CENSUS_EVERY, initial=NEVER)
        self._read_to[partition] = max(self._read_to[partition], int(latest) - 1)
        for row, claim in self._may_start(run) if len(self._lanes) > 1 else ():
            if not self._is_active(claim, int(written[row])):
                first = _First(int(written[row]), int(run.events.times[row]), now(), int(run.at[row]))
                if earlier := self._firsts.get(claim):
                    first = _First(*min(first[:2], earlier[:2]), earlier.seen, min(earlier.at, first.at))
                self._firsts[claim], self._births[claim] = first, first.date

    def _may_start(self, run: Entries) -> Iterator[tuple[int, str]]:
        """The rows that share a claim which is not sure to be active, each with that claim."""
        for row in run.rows_of(LINK):
            yield from ((row, claim) for claim in self._claims_of(run.others[row].link))
        events, latest = run.events, int(run.written.max())
        shared = events.of_kind(SHARE).objects.unique().to_pylist()
        if new := {claim for claim in shared if not self._is_active(claim, latest)}:
            claims = events.objects.to_pylist()
            yield from ((row, claims[row]) for row in run.rows_of(SHARE) if claims[row] in new)

    def update(self) -> int:
        """Call it before each release, when all earlier entries have been applied.

        Returns the place in the merged order up to which no claim's first share is in doubt.
        """
        self._now = at = now()
        if self._source.finite:
            return FOREVER
        # A share that was refused, or whose claim is retracted, starts nothing and leaves its entry behind.
        oldest = min(lane.at(0) for lane in self._lanes.values())
        self._firsts = {
            claim: first
            for claim, first in self._firsts.items()
            if claim in self._births and first.at >= oldest
        }
        self._births = {claim: first.date for claim, first in self._firsts.items()}

        self._count(at)
        self.watermark = self._complete()
        return min((first.at - 1 for first in self._in_doubt(at)), default=FOREVER)

    def of(self, written: Longs, at: int) -> Arrival:
        """A producer may stamp a record as it likes, so its time is held between `watermark` and now."""
        times = np.maximum.accumulate(written.clip(min(self.watermark, at), at))
        return Arrival(times, self._complete(), self._births)

    def _complete(self) -> int:
        """All input that was written by then has left its lane."""
        waiting = (int(lane.parts[0].written[0]) - 1 for lane in self._lanes.values() if lane.parts)
        return max(self.watermark, min([*self._read_to.values(), *waiting]))

    def _in_doubt(self, at: int) -> list[_First]:
        read_to = min(self._read_to.values())
        return [
            first
            for first in self._firsts.values()
            if self._answered and min(first.written, first.seen) > read_to and at - first.seen < _PATIENCE
        ]

    def _count(self, at: int) -> None:
        """Take a census of the partitions' ends if one is due, and note which reading has reached."""
        wanted = min((min(first.written, first.seen) for first in self._in_doubt(at)), default=FOREVER)
        if not self._ends and at >= min(self._asked + _CENSUS_EVERY, wanted + _IN_FLIGHT):
            ends = self._source.ends()
            self._asked, self._ends, self._answered = at, dict(ends or {}), ends is not None
        positions = self._source.positions() if self._ends else {}
        for partition in [number for number, end in self._ends.items() if positions[number] >= end]:
            del self._ends[partition]
            self._read_to[partition] = max(self._read_to[partition], self._asked - _IN_FLIGHT)
