"""What may have changed for a delivery between its being decided and its being sent."""

from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Ints, groups
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.adjacency import ABSENT
from scheduler.core.network.live_graph import OPTED_OUT


def recheck(ledger: Ledger, deliveries: Deliveries, now: int) -> Deliveries:
    """The deliveries as they may be sent at `now`. Every check just before writing belongs here."""
    wanted = _still_wanted(ledger, deliveries)
    return _silenced_in_quiet_hours(ledger, wanted, now) if ledger.settings.quiet_hours else wanted


def _still_wanted(ledger: Ledger, deliveries: Deliveries) -> Deliveries:
    """Those whose user has not opted out and whose claim has not been retracted since they were decided.

    A user who misses a prebunk for this is owed it again, should they return.
    """
    rows, users = deliveries.rows, _users(ledger, deliveries)
    retracted = np.array([ledger.notes.is_retracted(subject.claim) for subject in deliveries.subjects])
    opted_out = ledger.network.choice[users] == OPTED_OUT
    for subject, places in groups(rows["subject"][opted_out]):
        name, first_shared, _ = deliveries.subjects[subject]
        if (claim := ledger.claims.get(name)) and claim.first_shared == first_shared:
            missed = users[opted_out][places]
            shared = ledger.claims.shared_by.places(missed, np.full(len(missed), claim.number, np.int32))
            ledger.unsettle(claim, ledger.slots(missed[shared == ABSENT]))
    stopped = opted_out | retracted[rows["subject"]]
    return deliveries[~stopped] if stopped.any() else deliveries


def _silenced_in_quiet_hours(ledger: Ledger, deliveries: Deliveries, now: int) -> Deliveries:
    """The same, but silent where quiet hours have begun since they were decided.

    A scheduled one cannot be taken back, as an exposure may have come to rely on it. Nothing is scheduled
    in quiet hours, so it goes as `EARLY`.
    """
    _, quiet = ledger.profiles.zones.local(_users(ledger, deliveries), np.full(len(deliveries), now))
    rows = deliveries.rows.copy()
    rows["silent"] |= quiet
    rows["reason"][quiet & (rows["reason"] == Reason.SCHEDULED)] = Reason.EARLY
    return replace(deliveries, rows=rows)


def _users(ledger: Ledger, deliveries: Deliveries) -> Ints:
    """In our numbers. The deliveries may come from another engine."""
    users: Ints = deliveries.rows["user"]
    return users if deliveries.names is ledger.network.names else ledger.intern(deliveries.names.texts(users))
