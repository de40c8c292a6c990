"""Rechecks queued deliveries just before sending, for new opt-outs, retractions and quiet hours."""

from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Ints, groups
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.adjacency import ABSENT


def recheck(ledger: Ledger, deliveries: Deliveries, now: int) -> Deliveries:
    """The deliveries as they may be sent at `now`. Every check just before writing belongs here."""
    wanted = _still_wanted(ledger, deliveries)
    return _silenced_in_quiet_hours(ledger, wanted, now) if ledger.settings.quiet_hours else wanted


def _still_wanted(ledger: Ledger, deliveries: Deliveries) -> Deliveries:
    """Drop the deliveries whose claim is retracted, or whose user is no longer guarded for any reason.

    Also undoes the record that an unguarded user had the prebunk, so that they get it if guarded again.
    """
    rows, users = deliveries.rows, _users(ledger, deliveries)
    retracted = np.array([subject.claim in ledger.notes.retracted for subject in deliveries.subjects])
    unguarded = ~ledger.network.guarded[users]
    for subject, places in groups(rows["subject"][unguarded]):
        name, first_shared, _ = deliveries.subjects[subject]
        if (claim := ledger.claims.get(name)) and claim.first_shared == first_shared:
            missed = users[unguarded][places]
            shared = ledger.claims.shared_by.places(missed, np.full(len(missed), claim.number, np.int32))
            ledger.unsettle(claim, ledger.slots(missed[shared == ABSENT]))
    stopped = unguarded | retracted[rows["subject"]]
    return deliveries[~stopped] if stopped.any() else deliveries


def _silenced_in_quiet_hours(ledger: Ledger, deliveries: Deliveries, now: int) -> Deliveries:
    """Mark as silent the deliveries whose user is in quiet hours by `now`.

    A scheduled delivery cannot be withdrawn, since the user may have been exposed since and got no other
    prebunk. Its reason becomes `EARLY`, because no delivery in quiet hours may be `SCHEDULED`.
    """
    _, quiet = ledger.profiles.zones.local(_users(ledger, deliveries), np.full(len(deliveries), now))
    rows = deliveries.rows.copy()
    rows["silent"] |= quiet
    rows["reason"][quiet & (rows["reason"] == Reason.SCHEDULED)] = Reason.EARLY
    return replace(deliveries, rows=rows)


def _users(ledger: Ledger, deliveries: Deliveries) -> Ints:
    """The recipients, as this engine's user numbers. The deliveries may come from another engine."""
    users: Ints = deliveries.rows["user"]
    return users if deliveries.names is ledger.network.names else ledger.intern(deliveries.names.texts(users))
