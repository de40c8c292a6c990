"""The last check of deliveries, just before they are written: all that may have changed is checked here.

To *recall* a delivery is to drop it, and to undo the record that its user had the prebunk.
"""

from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Bools, Ints, Longs, groups
from scheduler.core.deliveries import Deliveries, Reason, Subject
from scheduler.core.exposure.stops_ahead import StopsAhead
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.adjacency import ABSENT
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_SLOT


def recheck(ledger: Ledger, deliveries: Deliveries, now: int, ahead: StopsAhead | None = None) -> Deliveries:
    """The deliveries as they may be sent at `now`. Returns the same object if nothing has to change."""
    if not deliveries:
        return deliveries
    rows, network = deliveries.rows, ledger.network
    users = _own_numbers(ledger, deliveries, rows["user"])
    names = [subject.claim for subject in deliveries.subjects]
    is_stopped = np.array([ledger.is_withdrawn(name) or ledger.claims.is_paused(name) for name in names])
    recalled = is_stopped[rows["subject"]] | ~network.guarded[users]
    if ahead:
        recalled |= ahead.opt_outs.contains(network.names, users)
    for subject, places in groups(rows["subject"][recalled]):
        is_exposed = rows["reason"][recalled][places] == Reason.EXPOSED
        _unsend(ledger, deliveries.subjects[subject], users[recalled][places], is_exposed)

    is_quiet, is_scheduled = _is_quiet(ledger, users, now), rows["reason"] == Reason.SCHEDULED
    is_stale = ~is_scheduled & ledger.settings.is_stale(rows["posted"], now)
    if (withdrawn := ~rows["silent"] & (recalled | is_quiet | is_stale)).any():
        deliveries = _silenced(ledger, deliveries, np.flatnonzero(withdrawn))
        # A scheduled delivery cannot be withdrawn in quiet hours, since the user may have been exposed since
        # and got no other prebunk. But no delivery in quiet hours may be `SCHEDULED`.
        deliveries.rows["reason"][is_quiet & is_scheduled] = Reason.EARLY
    if (network.erasures or ahead) and (hidden := _names_erased(ledger, deliveries, ahead)).any():
        deliveries = deliveries.without_followees(hidden)
    return deliveries[~recalled] if recalled.any() else deliveries


def begin_commit(ledger: Ledger, parts: list[Deliveries], now: int) -> list[Deliveries]:
    """Count one commit's pushes against `max_rate`. If some do not fit, the lowest priorities go silent."""
    if not (rate := ledger.interruptions.rate):
        return parts
    pushes = [np.flatnonzero(~part.rows["silent"]) for part in parts]
    wanted = sum(map(len, pushes))
    if (allowed := rate.begin_commit(wanted, now)) == wanted:
        return parts
    priorities = [part.rows["priority"][rows] for part, rows in zip(parts, pushes, strict=True)]
    is_over = np.zeros(wanted, np.bool_)
    is_over[np.argsort(-np.concatenate(priorities), kind="stable")[allowed:]] = True
    overs = np.split(is_over, np.cumsum([len(rows) for rows in pushes]))
    return [
        _silenced(ledger, part, rows[over]) for part, rows, over in zip(parts, pushes, overs, strict=False)
    ]


def with_priorities(ledger: Ledger, deliveries: Deliveries) -> Deliveries:
    """Under `max_rate`, give its claim's harm as the priority of a delivery that was queued without one."""
    if not ledger.settings.max_rate or deliveries.rows["priority"].all():
        return deliveries
    rows, harms = deliveries.rows.copy(), np.array([ledger.harm(each.claim) for each in deliveries.subjects])
    rows["priority"] = np.where(rows["priority"], rows["priority"], harms[rows["subject"]])
    return replace(deliveries, rows=rows)


def _silenced(ledger: Ledger, deliveries: Deliveries, pushes: Longs) -> Deliveries:
    """A copy in which these rows do not interrupt. Their users get back what they used of the daily cap."""
    rows = deliveries.rows.copy()
    slots = ledger.network.slot_of[_own_numbers(ledger, deliveries, rows["user"][pushes])]
    ledger.refund_pushes(slots[slots != NO_SLOT], rows["decided"][pushes][slots != NO_SLOT])
    rows["silent"][pushes] = True
    return replace(deliveries, rows=rows)


def _unsend(ledger: Ledger, subject: Subject, users: Ints, is_exposed: Bools) -> None:
    """Undo the record that these users had a prebunk, so that a later guard or resume sends it."""
    claims, network, name = ledger.claims, ledger.network, subject.claim
    slots, claim = ledger.slots(users), claims.get(name)
    if claim and claim.first_shared == subject.first_shared:
        shared = claims.shared_by.places(users, np.full(len(users), claim.number, np.int32)) != ABSENT
        ledger.add_to_one("shared_first", claim, slots[shared])
        ledger.unsettle(claim, slots[~shared])
    is_held = claims.is_paused(name) and not ledger.is_withdrawn(name)
    if is_held and len(held := slots[is_exposed & network.guarded[users]]):
        # The claim may have expired while its deliveries were queued.
        claim = claim or claims.start(name, UNKNOWN, subject.first_shared, ledger.clock)
        ledger.add_to_one("held", claim, held)


def _is_quiet(ledger: Ledger, users: Ints, now: int) -> Bools:
    if not ledger.settings.quiet_hours:
        return np.zeros(len(users), np.bool_)
    return ledger.profiles.zones.local(users, np.full(len(users), now))[1]


def _names_erased(ledger: Ledger, deliveries: Deliveries, ahead: StopsAhead | None) -> Bools:
    """Whether each delivery names a followee who is erased, or is about to be."""
    named = deliveries.names_followee
    followees = _own_numbers(ledger, deliveries, deliveries.rows["followee"][named])
    is_erased = ledger.network.erased[followees]
    if ahead:
        is_erased |= ahead.erasures.contains(ledger.network.names, followees)
    named[np.flatnonzero(named)] = is_erased
    return named


def _own_numbers(ledger: Ledger, deliveries: Deliveries, users: Ints) -> Ints:
    """Users of these deliveries as this engine's numbers. The deliveries may come from another engine."""
    return users if deliveries.names is ledger.network.names else ledger.intern(deliveries.names.texts(users))
