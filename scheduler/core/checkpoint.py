"""A ledger to `State` and back: numbers become text, so that the graph file may change in between."""

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import Ints, Texts, groups, texts
from scheduler.core.claims import Claim
from scheduler.core.ledger import Additions, Journal, Ledger
from scheduler.core.names import UNKNOWN
from scheduler.core.network import NO_SLOT, Network
from scheduler.core.state import ClaimState, LoadState, State
from scheduler.core.units import NEVER

_NONE: Ints = np.zeros(0, np.int32)


def everything(ledger: Ledger) -> Journal:
    """The journal that would have been kept since the start, less what is out of date."""
    claims = {
        claim: Additions(
            [(np.array(run, np.int32), tick) for tick, run in claim.by_tick.items()],
            claim.strangers,
            [claim.settled.values()],
        )
        for claim in ledger.claims
    }
    loaded = np.flatnonzero(ledger.loads.last != NEVER).astype(np.int32)
    return Journal(ledger.network.graph.user_count, list(ledger.changes.values()), [], claims, [loaded])


def save(ledger: Ledger, journal: Journal) -> State:
    network, loads = ledger.network, ledger.loads
    slots = np.unique(np.concatenate([_NONE, *journal.loaded]))
    claims = sorted(journal.claims, key=lambda claim: claim.serial)
    return State(
        ledger.clock,
        ledger.closed,
        ledger.rewired,
        network.names.texts(np.arange(journal.user_count, len(network.names))),
        journal.changes,
        journal.forgotten,
        [_save_claim(network, claim, journal.claims[claim]) for claim in claims],
        LoadState(
            network.names.texts(network.user_of[slots]),
            loads.last[slots],
            loads.load[slots],
            loads.peak[slots],
        ),
    )


def _save_claim(network: Network, claim: Claim, added: Additions) -> ClaimState:
    sharers = network.names.texts(np.concatenate([_NONE, *(users for users, _ in added.sharers)]))
    ticks = np.array([tick for _, tick in added.sharers], np.int64).repeat(
        [len(run) for run, _ in added.sharers]
    )
    if added.strangers:
        sharers = pa.concat_arrays([sharers, texts(added.strangers)])
        ticks = np.append(ticks, list(added.strangers.values()))
    settled = network.names.texts(network.user_of[np.concatenate([_NONE, *added.settled])])
    return ClaimState(claim.name, claim.born, claim.last_shared, sharers, ticks, settled, claim.origin)


def load(ledger: Ledger, state: State) -> None:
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


def _load_claim(ledger: Ledger, stored: ClaimState) -> None:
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
