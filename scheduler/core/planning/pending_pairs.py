"""Keeps each claim's *column*: its path weights for each slot (guarded user's index) that it is pending for.

None of this is stored, so it has to come out the same, bit for bit, after a restart. A claim's column is
therefore always made by the same steps on the graph as it is now: one product over everyone who had shared it
by its *base* tick, then one step for each later tick in which it was shared. The base moves up every few
dozen steps, and at a claim's first share after the graph has changed. Both bound the work of a rebuild.

A graph edit rebuilds a column at once only if a changed weight is, or was, high enough to be scheduled.
Otherwise the column is marked *outdated* until its next share. Weights only decay, so no decision changes.
Work is done in short *slices*, between which events may be applied. *Settled* means prebunked, or a sharer.
"""

from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import NO_INTS, Bools, Ints, Longs, batches, distinct, with_room
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.reach import Reach
from scheduler.core.network.scaling import ShareScaling
from scheduler.core.planning.parallel import Mapper, round_size, run_all
from scheduler.core.planning.paths.curves import Curves, exposures_for
from scheduler.core.planning.paths.edits import Upstream, claims_near, likely_pairs
from scheduler.core.planning.paths.table import MARGIN, SlotWeights, View, WeightTable
from scheduler.core.planning.paths.updates import EXTEND, REBUILD, REBUILD_IF_LIKELY, Job, Updater
from scheduler.core.planning.paths.weights import Paths
from scheduler.core.slices import Sliced
from scheduler.core.units import NEVER

#: One slice of an update covers about this many rows of the claims' columns.
_ROWS_PER_SLICE = 1 << 17
#: The cost of updating one claim, and of adding one share, as a number of rows that take equally long.
_CLAIM_ROWS, _SHARE_ROWS = 512, 256
_EDGES_PER_SLICE = 128

#: Flags for why a column is out of date, beyond new shares and newly settled slots. `SOME_ROWS`: the weights
#: changed for slots that the caller wakes anyway. `PATHS`: a graph edit may have changed any weight.
SOME_ROWS, PATHS = 1, 2
ANYTHING = SOME_ROWS | PATHS


class PendingPairs:
    def __init__(self, ledger: Ledger, min_risk: float, mapper: Mapper) -> None:
        """The weights of (user, claim) pairs under `min_risk` are exact only after `rebuild_outdated`."""
        self._ledger, self._network, self._mapper = ledger, ledger.network, mapper
        self._settings = settings = ledger.settings
        self._curves, self._floor = Curves.of(settings), MARGIN * exposures_for(min_risk)
        self._table = WeightTable(self._curves, settings.limits)
        self._reach = Reach(ledger.network)
        self.estimates = self._table.estimates
        self._spare_updaters: list[Updater] = []
        #: The model's factors on shares when the columns were computed. If they change, all are rebuilt.
        self._scaling: ShareScaling | None = None
        #: By claim number: the claim that owns the column. It lags behind the ledger until the next update.
        self.claims: list[Claim | None] = []
        #: By claim number: the tick of that claim's first share.
        self.first_share_tick: Longs = np.zeros(0, np.int64)

    @property
    def pair_count(self) -> int:
        return int(self._table.columns.headers["size"].sum())

    def count_for(self, claim: Claim) -> int:
        """The users for whom this claim was pending at the last update."""
        has_column = claim.number < len(self.claims) and self.claims[claim.number] is claim
        return int(self._table.columns.headers["size"][claim.number]) if has_column else 0

    def view(self, tick: int, min_risk: float) -> View:
        return self._table.view(tick, exposures_for(min_risk), self._network.slot_count)

    def columns_with(self, slot: int) -> Sliced[Ints]:
        """The numbers of the claims whose columns have a row for this slot. Searches them in slices."""
        found, size = [NO_INTS], self._settings.limits.claims_per_slice
        for numbers in batches(np.arange(len(self.claims), dtype=np.int32), size):
            found.append(self._table.having(slot, numbers))
            yield
        return np.concatenate(found)

    def copy_slot(self, slot: int, numbers: Ints) -> tuple[list[Claim], SlotWeights]:
        """Of these claims, those that are still pending for a slot, oldest first, and their weights."""
        owners = filter(None, (self.claims[number] for number in self._table.having(slot, numbers).tolist()))
        is_stopped = self._ledger.claims.is_stopped
        claims = [claim for claim in owners if not is_stopped(claim) and slot not in claim.settled.bitmap]
        claims.sort(key=lambda claim: claim.serial)
        return claims, self._table.copy_slot(slot, np.array([claim.number for claim in claims], np.int32))

    def changed_by(
        self, edges: tuple[Ints, Ints], ends: tuple[Ints, Ints], updating: Iterable[Claim], tick: int
    ) -> Iterator[list[tuple[Claim, int]]]:
        """Yield, in short slices, the claims whose columns graph edits have changed, with flags for how.

        `edges` and `ends` are (followers, followees): all edited edges, and the changed edges into this
        shard's guarded users. The claims in `updating` are about to be updated anyway.
        """
        claims, network = self._ledger.claims, self._network
        if len(edges[0]):
            hops = self._settings.horizon - 2
            near = claims_near(self._upstream(), distinct(edges[1]), hops, len(claims.by_number))
            yield [(cast(Claim, claims.by_number[n]), PATHS) for n in np.flatnonzero(near).tolist()]
            if self._scaling not in (None, network.scaling()):
                self._scaling = None
                yield [(claim, ANYTHING) for claim in claims]
        both = distinct(ends[0].astype(np.int64) << 32 | ends[1])
        users, followees, start = (both >> 32).astype(np.int32), both.astype(np.int32), 0
        shared = self._newly_shared(updating, tick)
        renewed = np.zeros_like(shared)
        while start < len(users):
            rows = slice(start, int(users.searchsorted(users[start : start + _EDGES_PER_SLICE][-1], "right")))
            upstream, paths = self._upstream(), self._paths()
            headers, start = self._table.columns.headers, rows.stop
            shared, renewed = with_room(shared, len(headers)), with_room(renewed, len(headers))
            numbers, whose = likely_pairs(
                upstream, paths, headers, users[rows], followees[rows], tick, self._floor, shared, renewed
            )
            pairs = zip(numbers.tolist(), network.slot_of[whose].tolist(), strict=True)
            yield [
                (claim, SOME_ROWS)
                for number, slot in pairs
                if (claim := claims.by_number[number]) and slot not in claim.settled.bitmap
            ]

    def update(self, changes: Mapping[Claim, int], tick: int) -> Sliced[Ints]:
        """Update these claims' columns in slices. Returns the slots whose risk may have risen."""
        # A forgotten claim's number may have gone to a new claim, which then takes its column over.
        newest: dict[int, Claim] = {}
        for claims in batches(list(changes), self._settings.limits.claims_per_slice):
            for claim in claims:
                if newest.setdefault(claim.number, claim).serial < claim.serial:
                    newest[claim.number] = claim
            yield
        risen, left = np.zeros(0, np.bool_), ((claim, changes[claim]) for claim in newest.values())
        while slices := [
            jobs for _ in range(round_size(self._mapper)) if (jobs := self._take_jobs(left, tick))
        ]:
            risen = with_room(risen, self._network.slot_count)
            run_all(self._mapper, partial(self._run, self._paths(), tick, risen), slices)
            yield
        return np.flatnonzero(risen).astype(np.int32)

    def rebuild_outdated(self, slot: int | None = None) -> Sliced[Ints]:
        """Rebuild the outdated columns that may affect `slot`, or all if None. Returns as `update` does."""
        self._table.grow(len(self._ledger.claims.by_number))
        numbers = np.flatnonzero(self._table.columns.headers["outdated"][: len(self.claims)]).astype(np.int32)
        if slot is not None and len(numbers):
            with_row = yield from self.columns_with(slot)
            user, count = self._network.user_of[[slot]], len(self._ledger.claims.by_number)
            near = claims_near(self._upstream(), user, self._settings.horizon, count)
            near[with_row] = True
            numbers = numbers[near[numbers]]
        claims = filter(None, (self.claims[number] for number in numbers.tolist()))
        changes = {claim: SOME_ROWS for claim in claims if not claim.forgotten}
        return (yield from self.update(changes, self._ledger.latest_tick))

    def _newly_shared(self, claims: Iterable[Claim], tick: int) -> Bools:
        """By claim number, whether it is in `claims` and has a share up to `tick` that its column lacks."""
        self._table.grow(len(self._ledger.claims.by_number))
        as_of = self._table.columns.headers["as_of"]
        shared = np.zeros(len(as_of), np.bool_)
        for claim in claims:
            if not claim.forgotten and (steps := bisect_right(claim.ticks, tick)):
                shared[claim.number] = claim.ticks[steps - 1] > as_of[claim.number]
        return shared

    def _take_jobs(self, changes: Iterator[tuple[Claim, int]], tick: int) -> list[Job]:
        """Consume one slice's worth of `changes`, and return a job for each of those claims."""
        jobs, budget = [], _ROWS_PER_SLICE
        self._table.grow(count := len(self._ledger.claims.by_number))
        self.claims += [None] * (count - len(self.claims))
        self.first_share_tick = with_room(self.first_share_tick, count)
        headers = self._table.columns.headers
        sizes = headers["size"]
        for claim, change in changes:
            if (owner := self.claims[claim.number]) and owner.serial > claim.serial:
                continue
            jobs.append(job := self._prepare_job(claim, change, headers, tick))
            rows = len(job.settled) + int(sizes[claim.number])
            budget -= rows + _CLAIM_ROWS + _SHARE_ROWS * len(job.sharers)
            if budget < 0:
                break
        return jobs

    def _prepare_job(self, claim: Claim, change: int, headers: NDArray[Any], tick: int) -> Job:
        """Assign the claim its column, write the column's header, and return the job that updates it."""
        number, ticks = claim.number, claim.ticks
        _, _, old_base, as_of, size, highest, outdated = headers[number].item()
        if self.claims[number] is not claim:
            change, as_of = ANYTHING, NEVER
        self.claims[number] = None if claim.forgotten else claim
        headers[number] = claim.serial, claim.origin, old_base, as_of, size, highest, outdated or bool(change)
        tick = max(tick, as_of)  # A later tick's update may have overtaken `rebuild_outdated`.
        steps = 0 if self._ledger.claims.is_stopped(claim) else bisect_right(ticks, tick)
        if not steps:
            return Job(number, REBUILD, False, UNKNOWN, NEVER, NEVER, 0, array("i"), array("q"), array("I"))

        self.first_share_tick[number] = ticks[0]
        period = self._settings.limits.steps_per_rebuild
        periodic_base = ticks[max(0, steps - 1 - (steps + claim.first_shared) % period)]
        base = max(periodic_base, min(claim.base, ticks[steps - 1]))
        shared, start = ticks[steps - 1] > as_of, 0
        if base != old_base or change & SOME_ROWS or (shared and (outdated or change)):
            how = REBUILD
        elif change:
            how = REBUILD_IF_LIKELY
        else:
            how, start = EXTEND, bisect_right(claim.shared_in, as_of)
        rows = slice(start, bisect_right(claim.shared_in, tick))
        may_rise = shared or bool(change & PATHS)
        shares, settled = (claim.sharers[rows], claim.shared_in[rows]), claim.settled.bitmap.to_array()
        return Job(number, how, may_rise, claim.origin, base, ticks[0], start, *shares, settled)

    def _run(self, paths: Paths, tick: int, risen: Bools, jobs: list[Job]) -> None:
        """Run one slice of jobs. It is safe on any thread, because no two jobs have the same column."""
        try:
            updater = self._spare_updaters.pop()
        except IndexError:
            updater = Updater(len(paths.asymptote))
        updater.run(jobs, paths, self._table.columns, tick, self._floor, risen)
        self._spare_updaters.append(updater)

    def _paths(self) -> Paths:
        network, follows, curves = self._network, self._network.follows, self._curves
        self._scaling = self._scaling or network.scaling()
        edges = follows.followers.rows, follows.model_hazard, network.audience.rows
        order, curve = follows.order(network.names), (curves.asymptote, curves.retention)
        return Paths(*edges, network.has_local_follower, order, *curve, self._scaling)

    def _upstream(self) -> Upstream:
        claims = self._ledger.claims
        self._table.grow(len(claims.by_number))
        return Upstream(self._network.follows.followees.rows, claims.shared_by.rows, self._reach.marks)
