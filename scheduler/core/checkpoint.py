"""A ledger to `State` and back: numbers become text, so that the graph file may change in between."""

from collections.abc import Iterator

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
    slots = np.sort(np.concatenate([_NONE, *journal.loaded]))
    slots = slots[np.diff(slots, prepend=NO_SLOT) > 0]  # `np.unique` hashes, which is far slower.
    users = network.names.texts(network.user_of[slots])
    return State(
        ledger.clock,
        ledger.closed,
        ledger.rewired,
        network.names.texts(np.arange(journal.user_count, len(network.names))),
        journal.changes,
        journal.forgotten,
        list(_save_claims(network, sorted(journal.claims.items(), key=lambda item: item[0].serial))),
        LoadState(users, loads.last[slots], loads.load[slots], loads.peak[slots]),
    )


def _save_claims(network: Network, claims: list[tuple[Claim, Additions]]) -> Iterator[ClaimState]:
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
        yield ClaimState(
            claim.name, claim.born, claim.last_shared, sharers, ticks, all_settled[settled], claim.origin
        )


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
