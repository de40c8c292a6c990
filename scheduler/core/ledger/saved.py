"""A ledger to a `SavedLedger` and back. Saved ids are text, so the graph file may change in between.

One type serves as a whole snapshot and as the difference since the last one. Estimates are not saved: they
follow exactly from the sharers and `rewired`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import Doubles, Ints, Longs, Texts, groups, texts
from scheduler.core.events import Change
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import ClaimWrites, Ledger, UnsavedWrites
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_SLOT, LiveGraph
from scheduler.core.units import NEVER

_NONE: Ints = np.zeros(0, np.int32)


@dataclass(frozen=True, eq=False)
class SavedClaim:
    """Rows to add to a claim."""

    name: str
    born: int
    last_shared: int
    sharers: Texts
    #: By sharer, the number of the tick that the share fell in.
    share_ticks: Longs
    #: Users who are owed nothing more for this claim: they were prebunked, or shared it.
    settled: Texts
    #: The user who shared it first.
    origin: str = ""


@dataclass(frozen=True, eq=False)
class SavedLoads:
    """By user, as of their last delivery. A later row replaces an earlier one."""

    users: Texts
    last: Longs
    load: Doubles
    peak: Doubles


@dataclass(frozen=True, eq=False)
class SavedLedger:
    #: The latest time that the engine has reached.
    clock: int
    #: The number of the last closed tick, and of the last tick in which the network changed.
    closed: int
    rewired: int
    #: Users who are not in the graph file, in the order in which they were numbered.
    newcomers: Texts
    changes: Sequence[Change]
    #: Claims to drop before `claims` are added.
    forgotten: Sequence[str]
    #: Oldest first.
    claims: Sequence[SavedClaim]
    loads: SavedLoads


def everything(ledger: Ledger) -> UnsavedWrites:
    """The whole ledger, described as writes that have not been saved."""
    claims = {
        claim: ClaimWrites(
            [(np.array(run, np.int32), tick) for tick, run in claim.by_tick.items()],
            claim.strangers,
            [claim.settled.values()],
        )
        for claim in ledger.claims
    }
    loaded = np.flatnonzero(ledger.loads.last != NEVER).astype(np.int32)
    return UnsavedWrites(ledger.network.graph.user_count, list(ledger.changes.values()), [], claims, [loaded])


def save(ledger: Ledger, unsaved: UnsavedWrites) -> SavedLedger:
    network, loads = ledger.network, ledger.loads
    slots = np.sort(np.concatenate([_NONE, *unsaved.loaded]))
    slots = slots[np.diff(slots, prepend=NO_SLOT) > 0]  # `np.unique` hashes, which is far slower.
    users = network.names.texts(network.user_of[slots])
    return SavedLedger(
        ledger.clock,
        ledger.closed,
        ledger.rewired,
        network.names.texts(np.arange(unsaved.user_count, len(network.names))),
        unsaved.changes,
        unsaved.forgotten,
        list(_save_claims(network, sorted(unsaved.claims.items(), key=lambda item: item[0].serial))),
        SavedLoads(users, loads.last[slots], loads.load[slots], loads.peak[slots]),
    )


def _save_claims(network: LiveGraph, claims: list[tuple[Claim, ClaimWrites]]) -> Iterator[SavedClaim]:
    """Ids are looked up for all claims at once: a commit often holds a row or two of hundreds of claims."""
    runs = [run for _, added in claims for run in added.sharers]
    all_sharers = network.names.texts(np.concatenate([_NONE, *(users for users, _ in runs)]))
    all_ticks = np.array([tick for _, tick in runs], np.int64).repeat([len(users) for users, _ in runs])
    slots = np.concatenate([_NONE, *(part for _, added in claims for part in added.settled)])
    all_settled = network.names.texts(network.user_of[slots])

    shared = settled = slice(0, 0)
    for claim, added in claims:
        shared = slice(shared.stop, shared.stop + sum(len(users) for users, _ in added.sharers))
        settled = slice(settled.stop, settled.stop + sum(map(len, added.settled)))
        sharers, ticks = all_sharers[shared], all_ticks[shared]
        if added.strangers:
            sharers = pa.concat_arrays([sharers, texts(added.strangers)])
            ticks = np.append(ticks, list(added.strangers.values()))
        yield SavedClaim(
            claim.name, claim.born, claim.last_shared, sharers, ticks, all_settled[settled], claim.origin
        )


def load(ledger: Ledger, state: SavedLedger) -> None:
    """Add one state to what the ledger holds."""
    for name in state.newcomers.to_pylist():
        ledger.user(name)
    for change in state.changes:
        ledger.change(change, NEVER)
    for name in state.forgotten:
        if claim := ledger.claims.get(name):
            ledger.forget(claim)
    for stored in state.claims:
        _load_claim(ledger, stored)
    slots = _slots(ledger, state.loads.users)
    mine, loads = slots != NO_SLOT, ledger.loads
    loads.last[slots[mine]] = state.loads.last[mine]
    loads.load[slots[mine]] = state.loads.load[mine]
    loads.peak[slots[mine]] = state.loads.peak[mine]
    ledger.clock, ledger.closed, ledger.rewired = state.clock, state.closed, state.rewired


def _load_claim(ledger: Ledger, stored: SavedClaim) -> None:
    claim = ledger.claims.get(stored.name) or ledger.claims.start(
        stored.name, stored.origin, stored.born, stored.last_shared
    )
    ledger.renew(claim, stored.last_shared)
    users = ledger.network.names.find(stored.sharers)
    for tick, rows in groups(stored.share_ticks):
        known = users[rows] != UNKNOWN
        ledger.add_sharers(claim, users[rows[known]], tick)
        if not known.all():
            ledger.add_strangers(claim, stored.sharers.take(rows[~known]).to_pylist(), tick)
    slots = _slots(ledger, stored.settled)
    ledger.settle(claim, slots[slots != NO_SLOT])


def _slots(ledger: Ledger, ids: Texts) -> Ints:
    """A user who has left the graph or the users file keeps a slot: they may be back, and get no repeat."""
    network = ledger.network
    users = network.names.find(ids)
    for row in np.flatnonzero(users == UNKNOWN).tolist():
        users[row] = ledger.user(ids[row].as_py())
    for user in users[network.slot_of[users] == NO_SLOT].tolist():
        network.slot(user)
    ledger.loads.grow(network.slot_count)
    return network.slot_of[users]
