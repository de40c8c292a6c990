"""Applies events: writes them in the ledger, and has whoever they expose prebunked at once."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from scheduler.core.arrays import Longs
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Batch, Change, Follow, Guard, Share, Shares
from scheduler.core.exposure.dispatch import Dispatcher, Sharers
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER


@dataclass
class Totals:
    """Running totals since the engine was made."""

    #: Events dated at or before a tick that had closed.
    late: int = 0
    #: Shares by users who are not in the network, and shares of retracted claims.
    unknown_users: int = 0
    retracted: int = 0
    #: Ticks that were closed one by one; idle ones are skipped.
    ticks: int = 0
    lps: Counter[str] = field(default_factory=Counter)


class Intake:
    def __init__(
        self, ledger: Ledger, dispatcher: Dispatcher, settings: Settings, hops: int, counts: Totals
    ) -> None:
        """Whoever is within `hops` of a sharer is prebunked at once."""
        self._ledger, self._dispatcher, self._settings = ledger, dispatcher, settings
        self._hops, self._counts = hops, counts
        self.refused: list[Share] = []
        #: The number of the tick that is being closed, or was last. Events are too late for it.
        self.closing = NEVER

    def runs(self, batch: Batch, now: int | None) -> Iterator[tuple[Batch, Longs]]:
        """Cut a batch into runs within which no tick closes and no claim can expire.

        Each comes with the times at which its events take effect. Those never go back.
        """
        stamps = batch.times if isinstance(batch, Shares) else np.array([batch.time])
        times = np.maximum(stamps if now is None else np.full_like(stamps, now), self._ledger.clock)
        times = np.maximum.accumulate(times)
        start, settings = 0, self._settings
        while start < len(times):
            first = int(times[start])
            last = min(settings.tick_of(first) * settings.tick, first + settings.claim_ttl)
            stop = int(times.searchsorted(last, "right"))
            yield batch[start:stop] if isinstance(batch, Shares) else batch, times[start:stop]
            start = stop

    def apply(self, run: Batch, times: Longs) -> Deliveries:
        ledger, settings = self._ledger, self._settings
        closed = max(ledger.closed, self.closing)
        tick = max(settings.tick_of(int(times[0])), closed + 1)
        ledger.clock = int(times[-1])
        if isinstance(run, Shares):
            stamps, sharers = run.times, self._shares(run, times, tick)
        else:
            stamps, sharers = np.array([run.time]), self._change(run, tick)
        if closed != NEVER:
            self._counts.late += int(np.count_nonzero(stamps <= closed * settings.tick))
        return self._dispatcher.at_once(sharers, self._hops, stamps, times)

    def _shares(self, shares: Shares, times: Longs, tick: int) -> Sharers:
        ledger = self._ledger
        # New claims are numbered in the order first shared, because ties go to the older claim.
        encoded = shares.claims.dictionary_encode()
        codes = encoded.indices.to_numpy()
        rows = np.argsort(codes, kind="stable")
        ends = np.cumsum(np.bincount(codes)).tolist()
        users = ledger.network.names.find(shares.users)[rows]
        known = users != UNKNOWN
        strangers = len(users) - int(np.count_nonzero(known))
        self._counts.unknown_users += strangers

        claims, starts, first = [], [], np.zeros(len(rows), np.bool_)
        for name, (start, stop) in zip(encoded.dictionary.to_pylist(), pairwise([0, *ends]), strict=True):
            own = slice(start, stop)
            if name in ledger.retracted:
                self._counts.retracted += stop - start
            elif claim := self._claim(name, shares, int(rows[start]), int(times[rows[start]])):
                ledger.renew(claim, int(times[rows[stop - 1]]))
                if strangers and not known[own].all():
                    ledger.add_strangers(claim, shares.users.take(rows[own][~known[own]]).to_pylist(), tick)
                    first[own][known[own]] = ledger.add_sharers(claim, users[own][known[own]], tick)
                else:
                    first[own] = ledger.add_sharers(claim, users[own], tick)
                claims.append(claim)
                starts.append(start)
            else:
                self.refused += shares[rows[own]]
        places = np.flatnonzero(first)
        return Sharers(claims, places.searchsorted([*starts, len(rows)]), users[places], rows[places])

    def _claim(self, name: str, shares: Shares, row: int, now: int) -> Claim | None:
        """The claim that a share belongs to; None if there is no room for another."""
        claims = self._ledger.claims
        if claim := claims.get(name):
            if not claims.has_lapsed(claim, now):
                return claim
            self._ledger.forget(claim)
        if len(claims) >= self._settings.max_claims:
            return None
        return claims.start(name, shares.users[row].as_py(), int(shares.times[row]), now)

    def _change(self, change: Change, tick: int) -> Sharers:
        """A follow or a guard can put a user near earlier shares, which then act as if just made."""
        ledger = self._ledger
        if not ledger.change(change, tick) or not isinstance(change, Follow | Guard):
            return Sharers.of_one_event([])
        name, hops = (
            (change.followee, self._hops - 1) if isinstance(change, Follow) else (change.user, self._hops)
        )
        origin = np.array([ledger.user(name)], np.int32)
        near, _ = self._dispatcher.reach.walk(ledger.network.followees, origin, hops)
        return Sharers.of_one_event(list(ledger.claims.shared_by(near, ledger.clock)))
