"""Erases users: forgets their shares, follows, prebunks and profile, and keeps a keyed hash of their id.

The files may still list an erased user, who then has a number in memory and is marked in `LiveGraph.erased`.
The checkpoint after an erasure names the id once more, so that a restore can erase it from the earlier
checkpoints. No later checkpoint does, so the id leaves the storage with the next snapshot.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from scheduler.core.arrays import Ints, Longs, batches, distinct, groups
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.user_sets import to_bitmap
from scheduler.core.units import NEVER

#: After a restore, this many ids are hashed between two heartbeats.
_IDS_PER_SLICE = 1 << 17


def erase(ledger: Ledger, user: int, date: int, tick: int) -> None:
    users = np.array([user], np.int32)
    extend_opt_outs(ledger, users, np.maximum(ledger.profiles.choice_dates(users)[1], date))
    if not ledger.network.erased[user]:
        ledger.network.follows.unpin_all_of(user)
        ledger.edges_edited(*forget_users(ledger, users), tick)
        if ledger.unsaved:
            ledger.unsaved.erased.append(users)


def extend_opt_outs(ledger: Ledger, users: Ints, dates: Longs) -> None:
    """Record opt-outs under the hashes of these users' ids. The latest date of each counts."""
    erasures, each = ledger.network.erasures, distinct(users)
    latest = erasures.dates_of(ledger.network.names.texts(each))
    np.maximum.at(latest, each.searchsorted(users), dates)
    _set_dates(ledger, each, latest)


def start_afresh(ledger: Ledger, user: int, date: int) -> None:
    """End a user's erasure, unless `date`, that of their `guard`, is before it. They have no follows."""
    network, users = ledger.network, np.array([user], np.int32)
    if date < (erased_at := network.erasures.dates_of(network.names.texts(users)))[0]:
        return
    _set_dates(ledger, users, np.array([NEVER]))
    network.erased[user] = False
    ledger.profiles.opt_out(users, erased_at)
    # The file's edges were removed at the erasure, and must stay so after a restart.
    followers, followees = network.follows.edges_in_file(user)
    named = ~network.erased[followers] & ~network.erased[followees]
    ledger.edges_named(followers[named], followees[named], np.ones(np.count_nonzero(named), np.bool_))


def forget_users(ledger: Ledger, users: Ints, *, keep_file_edges: bool = False) -> tuple[Ints, Ints]:
    """Forget all about these distinct users. Returns the followers and followees of the removed edges."""
    network, shared_by = ledger.network, ledger.claims.shared_by
    sharers, places = shared_by.entries(users)
    for number, rows in groups(shared_by.rows.target[places]):
        ledger.remove_sharers(cast(Claim, ledger.claims.by_number[number]), sharers[rows])
    slots = network.existing_slots(users)
    bitmap = to_bitmap(slots)
    for claim in ledger.claims if bitmap else ():
        if any(each.bitmap.intersect(bitmap) for each in (claim.settled, claim.held, claim.likely)):
            ledger.unsettle(claim, slots)
    ledger.loads.clear(slots)
    ledger.interruptions.counts.clear(slots)
    ledger.profiles.clear(users)
    network.mark_erased(users)
    ledger.grow_slot_arrays()

    followers, followees = network.follows.edges_of(users)
    if keep_file_edges:
        by_event = ~network.follows.is_in_file(followers, followees)
        followers, followees = followers[by_event], followees[by_event]
    absent = np.zeros(len(followers), np.bool_)
    network.set_edges(followers, followees, absent.astype(np.float32), absent)
    return followers, followees


def forget_erased_users(ledger: Ledger, heartbeat: Callable[[], None]) -> None:
    """After a restore: find the erased users among those whom the files list, and forget them again."""
    network = ledger.network
    users = network.names.numbers()
    for some in batches(users, _IDS_PER_SLICE) if network.erasures else ():
        if len(erased := some[network.erasures.dates_of(network.names.texts(some)) != NEVER]):
            forget_users(ledger, erased)
        heartbeat()


def _set_dates(ledger: Ledger, users: Ints, dates: Longs) -> None:
    erasures = ledger.network.erasures
    entries = erasures.set_dates(erasures.hashes_of(ledger.network.names.texts(users)), dates)
    if ledger.unsaved:
        ledger.unsaved.erasures.append(entries)
