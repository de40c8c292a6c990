"""The only place where deliveries are made: a slot is settled, and gets one if it was not before."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Ints, Longs, groups
from scheduler.core.claims import Claim
from scheduler.core.deliveries import ROW, Deliveries, Reason, Subject
from scheduler.core.ledger import Ledger
from scheduler.core.planner import Chosen, Planner
from scheduler.core.reach import FOLLOWER, SELF, Reach


class Alerts(NamedTuple):
    """Users who have shared claims: those of `claims[i]` are `sharers[bounds[i] : bounds[i + 1]]`."""

    claims: Sequence[Claim]
    bounds: Longs
    sharers: Ints
    #: By sharer: the place in its batch of the event that made them matter.
    events: Longs

    @classmethod
    def of_one_event(cls, shared: Sequence[tuple[Claim, Ints]]) -> "Alerts":
        sharers = np.concatenate([np.zeros(0, np.int32), *(users for _, users in shared)])
        bounds = np.cumsum([0, *(len(users) for _, users in shared)])
        return cls([claim for claim, _ in shared], bounds, sharers, np.zeros(len(sharers), np.int64))


class Dispatcher:
    def __init__(self, ledger: Ledger, planner: Planner | None) -> None:
        self._ledger = ledger
        self._planner = planner
        self.reach = Reach(ledger.network)

    def at_once(self, alerts: Alerts, hops: int, stamps: Longs, times: Longs) -> Deliveries:
        """Prebunk everyone within `hops` of the sharers, in the order of the events.

        By event, `stamps` is the time that its deliveries carry, and `times` when they add to a load.
        """
        ledger = self._ledger
        if not len(alerts.sharers):
            return Deliveries.none(ledger.network.names)
        slots, causes, distances = self.reach.concerned(alerts.sharers, alerts.bounds, hops)
        bounds = causes.searchsorted(alerts.bounds.astype(np.int32))
        spans = zip(alerts.claims, pairwise(bounds.tolist()), strict=True)
        new = np.concatenate([ledger.settle(claim, slots[start:stop]) for claim, (start, stop) in spans])
        owed = np.flatnonzero(new & (distances != SELF))
        owed = owed[np.argsort(alerts.events[causes[owed]], kind="stable")]

        causes = causes[owed]
        events, rows = alerts.events[causes], np.zeros(len(owed), ROW)
        rows["time"], rows["followee"] = stamps[events], alerts.sharers[causes]
        rows["subject"] = np.repeat(np.arange(len(alerts.claims)), np.diff(alerts.bounds))[causes]
        rows["reason"] = np.where(distances[owed] == FOLLOWER, Reason.EXPOSED, Reason.EARLY)
        subjects = [ledger.subject(claim) for claim in alerts.claims]
        return self._send(Deliveries(ledger.network.names, subjects, rows), slots[owed], times[events])

    def scheduled(self, chosen: Chosen, claims: list[Claim | None], now: int, tick: int) -> Deliveries:
        """Prebunk what the policy chose, except where events overtook it while it was choosing."""
        ledger, network = self._ledger, self._ledger.network
        guarded = network.guarded[network.user_of[chosen.slot]]
        owed, subject = np.zeros(len(guarded), np.bool_), np.zeros(len(guarded), np.int32)
        subjects: list[Subject] = []
        for number, pairs in groups(chosen.claim):
            if (claim := claims[number]) and not claim.forgotten:
                pairs = pairs[guarded[pairs]]
                owed[pairs], subject[pairs] = ledger.settle(claim, chosen.slot[pairs]), len(subjects)
                subjects.append(ledger.subject(claim))
        rows = np.zeros(np.count_nonzero(owed), ROW)
        rows["time"], rows["reason"], rows["subject"] = now, Reason.SCHEDULED, subject[owed]
        rows["risk"], rows["expected_exposure"] = chosen.risk[owed], now + chosen.wait[owed] * np.int64(tick)
        return self._send(
            Deliveries(network.names, subjects, rows), chosen.slot[owed], np.full(len(rows), now)
        )

    def _send(self, deliveries: Deliveries, slots: Ints, times: Longs) -> Deliveries:
        deliveries.rows["user"] = self._ledger.network.user_of[slots]
        self._ledger.add_load(slots, times)
        if self._planner:
            self._planner.wake(slots)
        return deliveries
