"""What a ledger forgets, and when, so that its size follows the live state and not the uptime.

A *slot* is a guarded user's index. It is *settled* for a claim once they had the prebunk or shared the claim.
"""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import chain

import numpy as np

from scheduler.core.arrays import NO_INTS, Ints, batches
from scheduler.core.events import size_of
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.user_sets import to_bitmap, to_numbers
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.units import NEVER


def expire_claims(ledger: Ledger, now: int) -> None:
    """Forget the claims whose TTL has run out by `now`. Their content stays, dated at their last share."""
    while claim := ledger.claims.expired(now):
        ledger.forget(claim)
        if note := ledger.notes.get(claim.name):
            ledger.set_note(claim.name, note._replace(time=claim.last_shared))


def drop_surplus_contents(ledger: Ledger) -> list[str]:
    """Over a limit, drop the least recently used prebunk contents, active claims' last. Returns the names."""
    notes, limits = ledger.notes, ledger.settings.limits
    count, size = max(ledger.settings.max_claims, limits.contents_kept), limits.content_bytes
    # Finding the oldest takes a full scan, so drop a sixteenth of the limit at a time.
    surplus, surplus_bytes = len(notes) - len(notes.retracted) - count, notes.size - size * 15 // 16
    if surplus <= count // 16 and notes.size <= size:
        return []
    contents = {name: note.content for name, note in notes.items() if note.content}
    names = []
    for name in sorted(contents, key=lambda name: (bool(ledger.claims.get(name)), notes[name].time, name)):
        if surplus <= 0 and surplus_bytes <= 0:
            break
        surplus, surplus_bytes = surplus - 1, surplus_bytes - size_of(contents[name])
        ledger.set_note(name, None)
        names.append(name)
    return names


def compact_shares(ledger: Ledger, tick: int) -> Iterator[None]:
    """As a tick begins to close, compact the history of each claim that has been shared again, in slices.

    If the graph changed since the claim's previous share, later estimates take all its shares in one step.
    Old sharers from outside the graph are dropped. Only the events decide this, so all shards agree.
    """
    settings = ledger.settings
    ttl, min_shares = settings.tick_of(settings.claim_ttl), settings.limits.shares_kept
    period = max(ttl // 8, 1)
    for claims in batches(list(ledger.unplanned.claims), settings.limits.claims_per_slice):
        for claim in claims:
            earlier, count = bisect_right(claim.ticks, ledger.closed_tick), bisect_right(claim.ticks, tick)
            if not 0 < earlier < count or claim.forgotten:
                continue
            before, latest = claim.ticks[earlier - 1], claim.ticks[count - 1]
            if ledger.graph_change_tick > before:
                claim.base = latest
                ledger.claim_edited(claim)
            if len(claim.sharers) > min_shares and before // period != latest // period:
                _forget_unknown_sharers(ledger, claim, min(latest - ttl, claim.shared_in[-min_shares]) - 1)
        yield


def _forget_unknown_sharers(ledger: Ledger, claim: Claim, until: int) -> None:
    """Drop sharers from outside the graph, up to tick `until`, or a long-lived claim would grow forever."""
    users, _ = claim.shares(until)
    if len(unknown := users[~ledger.network.is_known(users)]):
        ledger.remove_sharers(claim, unknown)
        slots = ledger.network.slot_of[unknown]
        slots = slots[slots != NO_SLOT]
        ledger.unsettle(claim, slots[ledger.loads.last[slots] == NEVER])


def release_users(ledger: Ledger) -> Ints:
    """Free the numbers of the users about whom no fact is left that could affect a delivery. Returns them."""
    network, unplanned, counts = ledger.network, ledger.unplanned, ledger.interruptions.counts
    users = network.unknown_users()
    users = users[(ledger.claims.shared_by.lengths(users) == 0) & ~ledger.profiles.has_facts(users)]
    users = users[~network.follows.is_on_pinned_edge(users)]
    users = np.setdiff1d(users, np.concatenate([NO_INTS, *unplanned.guard_changes, *chain(*unplanned.edges)]))
    slots, free = network.slot_of[users], np.ones(len(users), np.bool_)
    if len(rows := np.flatnonzero(slots != NO_SLOT)):
        free[rows] = ledger.loads.has_faded(slots[rows], ledger.clock)
        free[rows] &= counts.is_outdated(slots[rows], ledger.clock)
        unsettled = to_bitmap(slots[rows[free[rows]]])
        for claim in ledger.claims if unsettled else ():
            unsettled -= claim.settled.bitmap
            unsettled -= claim.held.bitmap
            unsettled -= claim.likely.bitmap
        free[rows] = np.isin(slots[rows], to_numbers(unsettled))
        ledger.loads.clear(slots[rows[free[rows]]])
        counts.clear(slots[rows[free[rows]]])
    if free.any():
        network.release(users[free])
    return users[free]
