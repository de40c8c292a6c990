"""One shard's part of `--max-rate`: a cap on the pushes in each window, spent on the highest priorities.

An exposure cannot wait to be compared with later ones, so each *offer* of a push is decided as it comes:

    expected = the offers of a higher priority in a recent window, times the part of this window that is left
    reserve  = a quarter of the cap, times that same part, and at least 1 if claims have harms; but 0 for a
               claim that is clearly more harmful than those pushed so far in the window
    push if the pushes left are above the reserve, and at least the expected offers

The *price* is the lowest priority that passes. It rises as pushes are spent, and falls as the window passes.
Recent traffic cannot foretell a first grave claim, which is why there is a reserve too. Offers are counted
in integers, so that the price does not depend on batching or restarts.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Doubles, Longs, inner, kernel
from scheduler.core.contents import DEFAULT_HARM
from scheduler.core.ledger.saved import SavedRate, SavedTally
from scheduler.core.network.live_graph import ShardId
from scheduler.core.settings import MaxRate
from scheduler.core.units import NEVER

#: Priorities are counted in buckets, four for each doubling from 2 ** -64 on. A bucket's number is the
#: exponent and two more bits of a float64, less those of the first bucket.
_BUCKETS, _BUCKET_SHIFT, _FIRST_BUCKET = 512, 50, (1023 - 64) * 4
#: An offer counts this much in its own window, and an eighth less in each later one.
_UNIT, _MEMORY = 1024, 8
#: After this many windows no count is left.
_WINDOWS_TO_FORGET = 256
#: The part of the cap that is reserved when a window starts, for a harm over this many times the mean.
_RESERVE, _GRAVER = 0.25, 1.25


class Tally:
    """The pushes in the latest window."""

    def __init__(self, window: int) -> None:
        self._window = window
        #: `count` is for the window that holds the time `latest`.
        self.latest, self.count = NEVER, 0
        #: The most pushes in any earlier window, and their sum. They bound the count of any past span.
        self.most = self._earlier = 0

    def advance(self, time: int) -> int:
        """Move on to `time`, unless that is past. Returns how many windows have ended."""
        ended = max(time // self._window - self.latest // self._window, 0)
        if ended:
            self.most, self._earlier, self.count = max(self.most, self.count), self._earlier + self.count, 0
        self.latest = max(self.latest, time)
        return ended

    def save(self) -> SavedTally:
        return SavedTally(self.latest, self.count, self.most, self._earlier)

    def load(self, saved: SavedTally, window: int, scale: float) -> None:
        """Take on a tally that had this `window`, times `scale`. In doubt, count too many."""
        count, most, earlier = (math.ceil(value * scale) for value in saved[1:])
        if window != self._window:
            uncounted = max(saved.latest % self._window - saved.latest % window, 0)
            count += min(math.ceil(uncounted / window) * most, earlier)
            most = min((self._window // window + 2) * most, earlier)
        self.advance(saved.latest)
        self.most, self._earlier = max(self.most, most), max(self._earlier, earlier)
        if saved.latest // self._window == self.latest // self._window:
            self.count = max(self.count, count)


class Market(NamedTuple):
    """What `take_push` needs of a `RateCap`, for one window."""

    cap: int
    window: int
    #: The time at which the window ends.
    end: int
    #: By bucket, the recent offers. One more entry has the ended windows that they are from. In `_UNIT`s.
    offers: Longs
    #: The pushes so far, their mean harm, and `Tally.most`. `take_push` updates these and `offers` in place.
    spent: Doubles
    is_first_come: bool
    #: The pushes that stay reserved until the window ends.
    least_reserve: int = 0


class RateCap:
    def __init__(self, rate: MaxRate, shard: ShardId) -> None:
        self._rate, self._shard, self.cap = rate, shard, rate.pushes // shard[1]
        self.window = rate.window
        self._offers, self._mean_harm = np.zeros(_BUCKETS + 1, np.int64), DEFAULT_HARM
        #: Pushes by the time of the decision and, on the wall clock, by the time of writing.
        self.decided, self._written = Tally(rate.window), Tally(rate.window)
        #: The pushes of each commit that has not ended, oldest first.
        self.unfinished: deque[int] = deque()
        #: The deliveries that went silent because of the cap, since the engine was made.
        self.refused = 0

    def market(self, time: int, *, has_harms: bool = False) -> Market:
        """The window that holds `time`, or the present one if that is past. Pass it to `close` after use."""
        window, tally = self.window, self.decided
        if ended := tally.advance(time):
            _decay(self._offers, min(ended, _WINDOWS_TO_FORGET))
        end = (tally.latest // window + 1) * window
        spent = np.array([tally.count, self._mean_harm, tally.most])
        least_reserve = int(has_harms and self.cap > 1)
        return Market(self.cap, window, end, self._offers, spent, self._rate.is_first_come, least_reserve)

    def close(self, market: Market, refused: int) -> None:
        self.refused += refused
        count, self._mean_harm, most = market.spent.tolist()
        self.decided.count, self.decided.most = int(count), int(most)

    def price(self, time: int) -> float:
        """The lowest priority that gets a push at `time`, if one is left beside the reserve."""
        bucket = _lowest_bucket(self.market(time), time)
        return float(np.int64(bucket + _FIRST_BUCKET << _BUCKET_SHIFT).view(np.float64)) if bucket else 0.0

    def begin_commit(self, wanted: int, now: int) -> int:
        """How many of `wanted` pushes a commit that begins now may write.

        Nobody can say when within a commit its records appear. So its pushes count in every window that the
        commit touches: in the present one until `end_commit`, and then in the one in which it ended.
        """
        self._written.advance(now)
        used = self._written.count + sum(self.unfinished)
        self.unfinished.append(allowed := min(wanted, max(self.cap - used, 0)))
        self.refused += wanted - allowed
        # Pushes that were decided in an earlier window leave less to decide on in this one.
        self.market(now)
        self.decided.count = max(self.decided.count, used + allowed)
        return allowed

    def end_commit(self, time: int) -> None:
        pushes, tally = self.unfinished.popleft(), self._written
        tally.advance(time)
        if time // self.window == tally.latest // self.window:
            tally.count += pushes

    def save(self) -> SavedRate:
        buckets = np.flatnonzero(self._offers)
        offers = dict(zip(buckets.tolist(), self._offers[buckets].tolist(), strict=True))
        tallies = self.decided.save(), self._written.save()
        return SavedRate(self._shard, self.window, *tallies, sum(self.unfinished), self._mean_harm, offers)

    def load(self, parts: Sequence[SavedRate]) -> None:
        """Continue from the last state of each shard that had some of our users.

        Counts are scaled to the new number of shards, and the highest is taken. Together the new shards then
        have no more left than the old ones had. The price starts afresh if the window or that number changed.
        """
        unfinished = 0
        for saved in parts:
            scale = saved.shard[1] / self._shard[1]
            self.decided.load(saved.decided, saved.window, scale)
            self._written.load(saved.written, saved.window, scale)
            unfinished = max(unfinished, math.ceil(saved.unfinished * scale))
            self._mean_harm = saved.mean_harm
            if (saved.shard, saved.window) == (self._shard, self.window):
                self._offers[list(saved.offers)] = list(saved.offers.values())
        self.unfinished.extend([unfinished] if unfinished else [])


def buckets_of(priorities: Doubles) -> Longs:
    return np.clip((priorities.view(np.int64) >> _BUCKET_SHIFT) - _FIRST_BUCKET, 0, _BUCKETS - 1)


@inner
def take_push(market: Market, bucket: int, harm: float, time: int, date: int, can_wait: bool) -> bool:
    """Decide one offer. One that can wait will be made again if it is refused, so it is not counted then.

    A `date` in an ended window counts there too. That window is taken to be as full as the fullest.
    """
    spent, is_late = market.spent, date < market.end - market.window
    left = 0 if is_late and spent[2] >= market.cap else market.cap - spent[0]
    reserve = max(_RESERVE * market.cap * _part_left(market, time), market.least_reserve)
    reserve *= harm <= _GRAVER * spent[1]
    passes = left > 0 and (market.is_first_come or (left >= reserve + 0.5 and _affords(market, bucket, time)))
    if passes:
        spent[0] += 1
        spent[1] += (harm - spent[1]) / spent[0]
        spent[2] += is_late
    if passes or not can_wait:
        market.offers[bucket] += _UNIT
    return bool(passes)


@inner
def _part_left(market: Market, time: int) -> float:
    return min((market.end - time) / market.window, 1.0)


@inner
def _affords(market: Market, bucket: int, time: int) -> bool:
    part_left = _part_left(market, time)
    # A burst at the start of the first window must not be taken for the rate of the whole window.
    observed = max(market.offers[_BUCKETS] + _UNIT * (1 - part_left), _UNIT)
    expected = market.offers[bucket + 1 : _BUCKETS].sum() / observed * part_left
    return bool(expected <= max(market.cap - market.spent[0], 0))


@kernel
def _lowest_bucket(market: Market, time: int) -> int:
    bucket = 0
    while not (market.is_first_come or _affords(market, bucket, time)):
        bucket += 1
    return bucket


@kernel
def _decay(offers: Longs, windows: int) -> None:
    for _ in range(windows):
        offers[_BUCKETS] += _UNIT
        for bucket in range(len(offers)):
            offers[bucket] = offers[bucket] * (_MEMORY - 1) // _MEMORY
        if not offers[:_BUCKETS].any():
            offers[_BUCKETS] = 0
            return
