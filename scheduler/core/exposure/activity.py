"""Applies a batch of shares, follows and choices to the ledger, and prebunks whoever they expose.

A *choice* is a guard or an unguard. A guard's or a profile's *details* are its time zone and language.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np
import pyarrow.compute as pc

from scheduler.core.arrays import Bools, Bytes, Ints, Longs
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import FOLLOW, GUARD, PROFILE, SHARE, UNGUARD, Activity, Arrival, Guard, Share
from scheduler.core.exposure.affected import NumberedEvents
from scheduler.core.exposure.dispatch import Dispatcher, Timing
from scheduler.core.exposure.totals import Totals
from scheduler.core.ledger import erasing
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.model import hazards
from scheduler.core.network.adjacency import ABSENT
from scheduler.core.units import NEVER


class ActivityIntake:
    def __init__(self, ledger: Ledger, dispatcher: Dispatcher, totals: Totals) -> None:
        self._ledger, self._dispatcher, self._totals = ledger, dispatcher, totals

    def apply(self, batch: Activity, times: Longs, arrival: Arrival, tick: int) -> Iterator[Deliveries]:
        """Apply events that fall in one tick, and during which no claim expires."""
        ledger = self._ledger
        users = ledger.intern(batch.users)
        objects = users.copy()
        if len(edges := np.flatnonzero(batch.is_edge)):
            objects[edges] = ledger.intern(batch.objects.take(edges))
        for start, stop in pairwise([0, *self._run_starts(batch, users), len(batch)]):
            rows: slice | Longs = slice(start, stop)
            if ledger.network.erasures:
                rows = start + self._without_erased(batch[rows], users[rows], objects[rows])
            if len(run := batch[rows]):
                arrived = replace(arrival, times=arrival.times[rows])
                yield from self._apply_run(run, users[rows], objects[rows], times[rows], arrived, tick)

    def _run_starts(self, batch: Activity, users: Ints) -> list[int]:
        """Where to cut the batch, so that what is applied at the start of each run affects no earlier row.

        That is the end of an erasure, and details, which decide how a delivery is made.
        """
        kinds = batch.kinds
        if not (is_about_user := kinds >= GUARD).any():
            return []
        starts = (kinds == GUARD) & self._ledger.network.erased[users]
        if len(detailed := np.flatnonzero(_has_details(batch))):
            is_repeat, rows = np.ones(len(batch), np.bool_), np.flatnonzero(is_about_user)
            is_repeat[rows[np.unique(users[rows], return_index=True)[1]]] = False
            follows_a_share = np.diff(np.cumsum(~is_about_user)[detailed], prepend=0) > 0
            starts[detailed] |= is_repeat[detailed] | follows_a_share
        return [row for row in np.flatnonzero(starts).tolist() if row]

    def _without_erased(self, run: Activity, users: Ints, objects: Ints) -> Longs:
        """The rows of the run that name no erased user, once a guard at its start has been considered."""
        ledger, erased = self._ledger, self._ledger.network.erased
        if run.kinds[0] == GUARD and erased[users[0]]:
            erasing.start_afresh(ledger, int(users[0]), int(run.times[0]))
        dropped = erased[users] | erased[objects]
        if len(rows := np.flatnonzero(dropped & (run.kinds == UNGUARD))):
            erasing.extend_opt_outs(ledger, users[rows], run.choice_dates[rows])
        self._note_ignored(run, dropped & (run.kinds == GUARD))
        self._totals.erased += int(np.count_nonzero(dropped & ~np.isin(run.kinds, (GUARD, UNGUARD))))
        return np.flatnonzero(~dropped)

    def _note_ignored(self, run: Activity, is_ignored: Bools) -> None:
        if is_ignored.any():
            self._totals.ignored += cast(Iterable[Guard], run[np.flatnonzero(is_ignored)])

    def _apply_run(
        self, run: Activity, users: Ints, objects: Ints, times: Longs, arrival: Arrival, tick: int
    ) -> Iterator[Deliveries]:
        ledger, dispatcher, kinds = self._ledger, self._dispatcher, run.kinds
        shares, edges = np.flatnonzero(kinds == SHARE), np.flatnonzero(run.is_edge)
        unknown = shares[~ledger.network.is_known(users[shares])]
        self._totals.unknown_users += len(_before_becoming_known(unknown, kinds, users, objects))
        if len(about_users := np.flatnonzero(kinds >= GUARD)):
            if ledger.fan_outs:
                yield dispatcher.deliver_waiting_now(ledger.network.slot_of[users[about_users]])
            kinds = self._record_profiles(run, users)
            ledger.profiles_edited(users[about_users])
        weights = np.full(len(run), np.nan, np.float32)
        if len(edges):
            weights[edges] = hazards(run.probability[edges].astype(np.float32))
        if len(shares):
            objects[shares] = self._start_or_renew_claims(run, shares, users, arrival)

        events = NumberedEvents(kinds, users, objects, weights)
        affected = dispatcher.find_affected(events)
        posted = np.minimum(np.where(run.posted == NEVER, run.times, run.posted), times)
        new = shares[affected.effective[shares]]
        ledger.add_sharers(objects[new], users[new], tick, posted[new])
        ledger.guards_edited(users[about_users[affected.effective[about_users]]], tick)
        if len(edges):
            ledger.edges_named(users[edges], objects[edges], affected.effective[edges])
        if len(edited := edges[affected.effective[edges]]):
            ledger.network.follows.edited(users[edited], objects[edited], ledger.network.names)
            ledger.edges_edited(users[edited], objects[edited], tick)
        yield dispatcher.prebunk_reached(events, affected, Timing(run.times, times, posted))

    def _record_profiles(self, run: Activity, users: Ints) -> Bytes:
        """Store the run's choices and details. Returns its kinds, with `PROFILE` if a guard guards nobody."""
        ledger, network = self._ledger, self._ledger.network
        ignored = ledger.profiles.record_choices(run.kinds, users, run.choice_dates)
        self._note_ignored(run, ignored)
        guards, kinds = np.flatnonzero(run.kinds == GUARD), run.kinds.copy()
        kinds[guards[ignored[guards] | network.is_held_out(users[guards])]] = PROFILE
        ledger.slots(users[kinds == GUARD])
        if len(rows := np.flatnonzero(_has_details(run) & ~ignored)):
            ledger.profiles.record_details(users[rows], run.objects.take(rows))
            self._dispatcher.wake(network.existing_slots(users[rows]))
        return kinds

    def _start_or_renew_claims(self, run: Activity, shares: Longs, users: Ints, arrival: Arrival) -> Ints:
        """Returns each share's claim number: `ABSENT` if the claim is retracted, or there is no room."""
        ledger, claims = self._ledger, self._ledger.claims
        # Start new claims in the order of their first shares, because scheduling ties go to the older claim.
        encoded = (run.objects if len(shares) == len(run) else run.objects.take(shares)).dictionary_encode()
        codes, names = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
        first, last = np.full(len(names), len(run)), np.zeros(len(names), np.int64)
        np.minimum.at(first, codes, shares)
        np.maximum.at(last, codes, arrival.times[shares])
        numbers, retracted = np.full(len(names), ABSENT, np.int32), np.zeros(len(names), np.bool_)
        for code, (name, row, arrived) in enumerate(zip(names, first.tolist(), last.tolist(), strict=True)):
            claim = claims.get(name)
            if ledger.is_withdrawn(name):
                retracted[code] = True
            elif claim or claims.active_count < ledger.settings.max_claims:
                claim = claim or claims.start(
                    name, int(users[row]), arrival.first_share_dates.pop(name, int(run.times[row])), arrived
                )
                claim.last_shared, numbers[code] = max(claim.last_shared, arrived), claim.number
                ledger.claim_edited(claim)
        self._totals.retracted += int(np.count_nonzero(retracted[codes]))
        if len(rows := shares[((numbers == ABSENT) & ~retracted)[codes]]):
            self._totals.refused += cast(Iterable[Share], run[rows])
        return numbers.take(np.asarray(codes))


def _has_details(batch: Activity) -> Bools:
    return np.asarray((batch.kinds >= GUARD) & (pc.binary_length(batch.objects).to_numpy() > 0))


def _before_becoming_known(shares: Longs, kinds: Bytes, users: Ints, objects: Ints) -> Longs:
    """The rows among `shares` whose user is named by no earlier follow or guard."""
    if not len(shares):
        return shares
    first: dict[int, int] = {}
    for row in np.flatnonzero((kinds == FOLLOW) | (kinds == GUARD))[::-1].tolist():
        first[users[row]] = first[objects[row]] = row
    return shares[shares < [first.get(user, len(kinds)) for user in users[shares].tolist()]]
