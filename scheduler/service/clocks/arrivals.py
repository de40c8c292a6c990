"""For the wall clock: the watermark of record timestamps, and which share of a claim was written first.

A claim must not expire while a share that would keep it alive is unread, or that share would restart the
claim under new delivery ids. Those ids contain the date of the claim's first share, so all readers of the
topic must pick the same share: the one written first, though another partition's may be read sooner.
A record's *merge time* is the time by which it is sorted among the records of all partitions.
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
from scheduler.transport.interfaces import Source

#: The microseconds between fetches of the end offsets, unless a new claim needs them sooner.
_FETCH_ENDS_EVERY = SECOND
#: A record is assumed to be readable this many microseconds after its timestamp.
_PRODUCE_DELAY = 25_000
#: The most microseconds that a new claim waits for an earlier share to be read from another partition.
_FIRST_SHARE_TIMEOUT = SECOND


class _FirstShare(NamedTuple):
    """Of a new claim's shares that have been read so far, the one with the earliest record timestamp."""

    timestamp: int
    event_time: int
    #: The wall time at which any share of the claim was first read.
    read_at: int
    #: The earliest merge time of the claim's shares.
    merge_time: int


class Arrivals:
    def __init__(
        self,
        source: Source,
        merge: Merge,
        claims_of: Callable[[str], Sequence[str]],
        is_active: Callable[[str, int], bool],
        watermark: int,
    ) -> None:
        """`claims_of(link)` gives the claims that a user spreads by sharing that link now."""
        #: Every record with a timestamp up to this one has been applied.
        self.watermark = watermark
        self._source, self._buffers = source, merge.buffers
        self._claims_of, self._is_active = claims_of, is_active
        #: By partition, the timestamp up to which every record has been read.
        self._read_to = dict.fromkeys(self._buffers, watermark)
        self._ends_fetched_at, self._ends_answered = NEVER, True
        #: By partition, the fetched end offset, until reading has reached it.
        self._ends: dict[int, int] = {}
        self._firsts: dict[str, _FirstShare] = {}
        #: By new claim, its first share's event time. The engine removes the entry when it starts the claim.
        self._first_dates: dict[str, int] = {}
        self._now = now()

    def note_read(self, batch: Entries) -> None:
        """For a batch that was just buffered: advance its partition's `_read_to`, and record first shares."""
        partition, timestamps = batch.messages[0].partition, batch.timestamps
        latest = timestamps.max(where=timestamps <= self._now + _FETCH_ENDS_EVERY, initial=NEVER)
        self._read_to[partition] = max(self._read_to[partition], int(latest) - 1)
        for row, claim in self._shares_of_new_claims(batch) if len(self._buffers) > 1 else ():
            if not self._is_active(claim, int(timestamps[row])):
                times = timestamps[row], batch.events.times[row], now(), batch.merge_times[row]
                first = _FirstShare(*map(int, times))
                if earlier := self._firsts.get(claim):
                    merge_time = min(earlier.merge_time, first.merge_time)
                    first = _FirstShare(*min(first[:2], earlier[:2]), earlier.read_at, merge_time)
                self._firsts[claim], self._first_dates[claim] = first, first.event_time

    def _shares_of_new_claims(self, batch: Entries) -> Iterator[tuple[int, str]]:
        """The row and the claim of each share whose claim may not be active yet."""
        for row in batch.rows_of(LINK):
            yield from ((row, claim) for claim in self._claims_of(batch.others[row].link))
        events, latest = batch.events, int(batch.timestamps.max())
        shared = events.of_kind(SHARE).objects.unique().to_pylist()
        if new := {claim for claim in shared if not self._is_active(claim, latest)}:
            claims = events.objects.to_pylist()
            yield from ((row, claims[row]) for row in batch.rows_of(SHARE) if claims[row] in new)

    def update(self) -> int:
        """Advance the watermark. Returns the merge time up to which each new claim's first share is known.

        Call this before each `Merge.release`, once all that was released earlier has been applied.
        """
        self._now = at = now()
        if self._source.finite:
            return FOREVER
        # Forget a first share once the engine has started its claim, or once the share has left the buffers.
        # The second test is for shares that start no claim: refused ones, and those of a retracted claim.
        oldest = min(buffer.time_at(0) for buffer in self._buffers.values())
        self._firsts = {
            claim: first
            for claim, first in self._firsts.items()
            if claim in self._first_dates and first.merge_time >= oldest
        }
        self._first_dates = {claim: first.event_time for claim, first in self._firsts.items()}

        self._check_end_offsets(at)
        self.watermark = self._released_to()
        return min((first.merge_time - 1 for first in self._unconfirmed(at)), default=FOREVER)

    def arrival(self, timestamps: Longs, at: int) -> Arrival:
        """When these records count as having arrived: their timestamps, made non-decreasing."""
        # A producer may set any timestamp, so each is clamped between the watermark and the present, `at`.
        times = np.maximum.accumulate(timestamps.clip(min(self.watermark, at), at))
        return Arrival(times, self._released_to(), self._first_dates)

    def _released_to(self) -> int:
        """The timestamp up to which every record has been read and has left its partition's buffer."""
        oldest = (buffer.batches[0] for buffer in self._buffers.values() if buffer.batches)
        waiting = (int(batch.timestamps[0]) - 1 for batch in oldest)
        return max(self.watermark, min([*self._read_to.values(), *waiting]))

    def _unconfirmed(self, at: int) -> list[_FirstShare]:
        """The first shares that an unread record of another partition may still precede."""
        read_to = min(self._read_to.values())
        firsts = self._firsts.values() if self._ends_answered else ()
        recent = (first for first in firsts if at - first.read_at < _FIRST_SHARE_TIMEOUT)
        return [first for first in recent if min(first.timestamp, first.read_at) > read_to]

    def _check_end_offsets(self, at: int) -> None:
        """Fetch the end offsets if due. A partition read to its end is complete up to about the fetch."""
        wanted = min((min(one.timestamp, one.read_at) for one in self._unconfirmed(at)), default=FOREVER)
        if not self._ends and at >= min(self._ends_fetched_at + _FETCH_ENDS_EVERY, wanted + _PRODUCE_DELAY):
            ends = self._source.end_offsets()
            self._ends_fetched_at, self._ends, self._ends_answered = at, dict(ends or {}), ends is not None
        positions = self._source.positions() if self._ends else {}
        for partition in [number for number, end in self._ends.items() if positions[number] >= end]:
            del self._ends[partition]
            self._read_to[partition] = max(self._read_to[partition], self._ends_fetched_at - _PRODUCE_DELAY)
