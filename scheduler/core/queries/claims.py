"""Which claims are rising, whom each has reached, and who was sent its prebunk."""

from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import NO_INTS, Bools, Longs, Texts, batches
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import ALL_CLAIMS, Content, Status
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.user_sets import to_bitmap, to_numbers
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.queries.unsent import unsent_rows
from scheduler.core.slices import Sliced
from scheduler.core.units import HOUR

#: Shares are counted in this many equal periods, which cover the last two hours.
PERIODS = 24
_CLAIMS_PER_SLICE = 100
_RECIPIENTS_PER_PAGE = 5_000


class ClaimFacts(NamedTuple):
    """The counts of users are this shard's. The rest is the same in every shard."""

    claim: str
    status: Status
    #: Whether the claim has a pause of its own, which outlasts a pause of all claims.
    own_pause: bool
    harm: float
    contents: list[Content]
    sharers: int
    #: The new sharers in each of the `PERIODS`, oldest first.
    shares: list[int]
    prebunked: int
    #: As of the last tick. None if the policy makes no estimates.
    pending: int | None
    #: The users who were exposed during a pause, and get the prebunk when it ends.
    held: int


class Recipients(NamedTuple):
    users: Texts
    #: For each user, whether an older release left it unknown if they were sent the prebunk.
    uncertain: Bools
    #: The slot after which the next page starts. None on the last page.
    next: int | None


class ClaimQueries:
    def __init__(self, ledger: Ledger, count_pending: Callable[[Claim], int] | None) -> None:
        self._ledger, self._count_pending = ledger, count_pending

    def status(self, name: str) -> Status | None:
        """A claim that the catalogue rates true is retracted. None if nothing names it. Thread-safe."""
        ledger, claims = self._ledger, self._ledger.claims
        if ledger.is_withdrawn(name):
            return "retracted"
        if claims.get(name) or name in claims.pauses or name in ledger.notes or name in ledger.catalogue:
            return "paused" if claims.is_paused(name) else "active"
        return None

    def table(self, now: int) -> Sliced[pa.Table]:
        """A row for every known claim, with the columns that a list of claims is searched and sorted by."""
        parts = [self._rows([], now)]
        for names in self.names_in_slices():
            parts.append(self._rows(names, now))
            yield
        return pa.Table.from_batches(parts)

    def facts(self, names: Sequence[str], now: int) -> Sliced[list[ClaimFacts]]:
        ledger, found = self._ledger, []
        for name in names:
            claim = ledger.claims.get(name)
            found.append(
                ClaimFacts(
                    *(name, self.status(name) or "active", name in ledger.claims.pauses),
                    *(ledger.harm(name), ledger.wording.contents(name)),
                    sharers=len(claim.sharers) if claim else 0,
                    shares=self._shares_by_period([claim], now)[0].tolist(),
                    prebunked=_prebunked(claim),
                    pending=self._pending(claim),
                    held=len(claim.held) if claim else 0,
                )
            )
            yield
        return found

    def recipients(self, name: str, after: int, unsent: Callable[[], list[Deliveries]]) -> Sliced[Recipients]:
        """A page of those who were sent the prebunk, from the slot after `after` on."""
        network, claim = self._ledger.network, self._ledger.claims.get(name)
        settled = claim.settled.after(after, _RECIPIENTS_PER_PAGE) if claim else NO_INTS
        page = to_bitmap(settled)
        for part, rows in unsent_rows(unsent()):
            is_about = np.array([subject.claim == name for subject in part.subjects], np.bool_)
            users = network.names.find(part.names.texts(rows["user"][is_about[rows["subject"]]]))
            slots = network.slot_of[users[users != UNKNOWN]]
            page -= to_bitmap(slots[slots != NO_SLOT])
            yield
        slots = to_numbers((page & claim.settled.bitmap) - claim.shared_first.bitmap if claim else page)
        uncertain = np.isin(slots, to_numbers(page & claim.uncertain.bitmap if claim else page))
        last = int(settled[-1]) if len(settled) == _RECIPIENTS_PER_PAGE else None
        return Recipients(network.names.texts(network.user_of[slots]), uncertain, last)

    def _pending(self, claim: Claim | None) -> int | None:
        if self._count_pending is None:
            return None
        return self._count_pending(claim) if claim and not self._ledger.claims.is_stopped(claim) else 0

    def names_in_slices(self) -> Iterator[list[str]]:
        """Each claim that has a `status`, once. Those being shared come first."""
        ledger, seen = self._ledger, {ALL_CLAIMS}
        catalogue, claims = ledger.catalogue, ledger.claims
        for source in (claims.names, ledger.notes, claims.pauses, catalogue, catalogue.rated_true):
            for names in batches(tuple(source), _CLAIMS_PER_SLICE):
                yield (new := [name for name in names if name not in seen])
                seen.update(new)

    def _rows(self, names: list[str], now: int) -> pa.RecordBatch:
        ledger = self._ledger
        claims = list(map(ledger.claims.get, names))
        earlier, recent = self._shares_by_period(claims, now).reshape(-1, 2, PERIODS // 2).sum(axis=2).T
        titles = ("\n".join(each.title or "" for each in ledger.wording.contents(name)) for name in names)
        columns = {
            "claim": pa.array(names, pa.string()),
            "titles": pa.array(titles, pa.string()),
            "status": pa.array(map(self.status, names), pa.string()),
            "harm": pa.array(map(ledger.harm, names), pa.float64()),
            "sharers": pa.array([len(claim.sharers) if claim else 0 for claim in claims], pa.int64()),
            "reach": pa.array([_prebunked(each) + (self._pending(each) or 0) for each in claims], pa.int64()),
            "recent_shares": np.ascontiguousarray(recent),
            "rise": np.maximum(recent - earlier, 0),
        }
        return pa.record_batch(columns)

    def _shares_by_period(self, claims: Sequence[Claim | None], now: int) -> Longs:
        """Shape (claims, `PERIODS`). A share counts when it was made, however late it was read."""
        start, posted, counts = now - 2 * HOUR, array("q"), []
        first_tick = self._ledger.settings.tick_of(start)
        for claim in claims:
            recent = claim.posted[bisect_left(claim.shared_in, first_tick) :] if claim else ()
            posted.extend(recent)
            counts.append(len(recent))
        times = np.frombuffer(posted, np.int64)
        periods = np.minimum((times - start - 1) // (2 * HOUR // PERIODS), PERIODS - 1)
        cells = (np.repeat(np.arange(len(claims)) * PERIODS, counts) + periods)[periods >= 0]
        return np.bincount(cells, minlength=len(claims) * PERIODS).reshape(-1, PERIODS)


def _prebunked(claim: Claim | None) -> int:
    return len(claim.settled) - len(claim.shared_first) if claim else 0
