"""The only place where deliveries are made: a slot is settled, and gets one if it was not before."""

from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Bytes, Ints, Longs, groups
from scheduler.core.claims import Claim
from scheduler.core.deliveries import ROW, Deliveries, Reason, Subject
from scheduler.core.ledger import Ledger
from scheduler.core.planner import Chosen, Planner
from scheduler.core.reach import FOLLOWER, SELF, Reach


class Alert(NamedTuple):
    """Users who have shared a claim, and for each the place in its batch of the event that says so."""

    claim: Claim
    sharers: Ints
    events: Longs


class Dispatcher:
    def __init__(self, ledger: Ledger, planner: Planner | None) -> None:
        self._ledger = ledger
        self._planner = planner
        self.reach = Reach(ledger.network)

    def at_once(self, alerts: list[Alert], hops: int, stamps: Longs, times: Longs) -> Deliveries:
        """Prebunk everyone within `hops` of the sharers, in the order of the events.

        By event, `stamps` is the time that its deliveries carry, and `times` when they add to a load.
        """
        ledger = self._ledger
        parts: list[tuple[Ints, Longs, Ints, Bytes]] = []
        subjects: list[Subject] = []
        for claim, sharers, events in alerts:
            slots, causes, distances = self.reach.concerned(sharers, hops)
            owed = np.flatnonzero(ledger.settle(claim, slots) & (distances != SELF))
            if len(owed):
                causes = causes[owed]
                parts.append((slots[owed], events[causes], sharers[causes], distances[owed]))
                subjects.append(ledger.subject(claim))
        if not parts:
            return Deliveries.none(ledger.network.names)

        slots, events, sharers, distances = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(events, kind="stable")
        events = events[order]
        rows = np.zeros(len(order), ROW)
        rows["time"], rows["followee"] = stamps[events], sharers[order]
        rows["subject"] = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])[order]
        rows["reason"] = np.where(distances[order] == FOLLOWER, Reason.EXPOSED, Reason.EARLY)
        return self._send(Deliveries(ledger.network.names, subjects, rows), slots[order], times[events])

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
