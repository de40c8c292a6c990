"""What may have changed for a delivery between its being decided and its being sent."""

from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Ints, groups
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.adjacency import ABSENT
from scheduler.core.network.live_graph import OPTED_OUT


def still_wanted(ledger: Ledger, deliveries: Deliveries) -> Deliveries:
    """Those whose user has not opted out and whose claim has not been retracted since they were decided.

    A user who misses a prebunk for this is owed it again, should they return.
    """
    rows, users = deliveries.rows, _users(ledger, deliveries)
    retracted = np.array([ledger.notes.is_retracted(subject.claim) for subject in deliveries.subjects])
    left = ledger.network.choice[users] == OPTED_OUT
    for subject, places in groups(rows["subject"][left]):
        name, born, _ = deliveries.subjects[subject]
        if (claim := ledger.claims.get(name)) and claim.born == born:
            missed = users[left][places]
            shared = ledger.claims.shared_by.places(missed, np.full(len(missed), claim.number, np.int32))
            ledger.unsettle(claim, ledger.slots(missed[shared == ABSENT]))
    stopped = left | retracted[rows["subject"]]
    return deliveries[~stopped] if stopped.any() else deliveries


def hushed(ledger: Ledger, deliveries: Deliveries, now: int) -> Deliveries:
    """The same, but silent where quiet hours have begun since they were decided.

    A scheduled one cannot be taken back, as an exposure may have come to rely on it. Nothing is scheduled
    in quiet hours, so it goes as `EARLY`.
    """
    _, quiet = ledger.zones.local(_users(ledger, deliveries), np.full(len(deliveries), now))
    rows = deliveries.rows.copy()
    rows["silent"] |= quiet
    rows["reason"][quiet & (rows["reason"] == Reason.SCHEDULED)] = Reason.EARLY
    return replace(deliveries, rows=rows)


def _users(ledger: Ledger, deliveries: Deliveries) -> Ints:
    """In our numbers. The deliveries may come from another engine."""
    users: Ints = deliveries.rows["user"]
    return users if deliveries.names is ledger.network.names else ledger.admit(deliveries.names.texts(users))
