"""Restores a ledger from checkpoints, one at a time, in little more memory than the result takes.

A *slot* is a guarded user's index. It is *settled* for a claim once they had the prebunk or shared the claim.
A *key* is a user's number in checkpoints. A *snapshot* is a full copy of the state, spread over checkpoints.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import NO_INTS, Ints, with_room
from scheduler.core.ledger.change_logs import UnplannedWrites
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.erasing import forget_erased_users, forget_users
from scheduler.core.ledger.fan_outs import FanOut
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.saved import SavedEdges, SavedFanOut, SavedLedger, SavedPairs, SavedRate
from scheduler.core.ledger.user_sets import UserSet, to_bitmap
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_SLOT, ShardId

_NO_SLOT_YET = -2


class Loader:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        #: By key: the user's number in this process, and their slot, or `_NO_SLOT_YET` until it is needed.
        self._user_of, self._slot_of, self._key_count = NO_INTS, NO_INTS, 0
        self._fan_outs: Sequence[SavedFanOut] = ()
        self._rates: dict[ShardId, SavedRate] = {}
        #: Snapshots begun since the last complete one. In storage format 1, each part counts as a snapshot.
        self.interrupted_snapshots = 0
        #: True if the last checkpoint was of format 1 or 2.
        self._is_legacy = False

    def load(self, saved: SavedLedger) -> None:
        ledger = self._ledger
        if self._is_legacy and not saved.is_legacy:
            self._migrate()
        self._is_legacy = saved.is_legacy
        if saved.begins:
            self._user_of, self._slot_of, self._key_count = NO_INTS, NO_INTS, 0
        first, self._key_count = self._key_count, self._key_count + len(saved.ids)
        self._user_of = user_of = with_room(self._user_of, self._key_count)
        self._slot_of = with_room(self._slot_of, self._key_count, _NO_SLOT_YET)
        user_of[first : self._key_count] = ledger.intern(saved.ids)

        self._load_erasures(saved)
        self._load_edges(saved.edges)
        ledger.profiles.load(saved.profiles, user_of)
        ledger.grow_slot_arrays()
        for name, note in saved.notes.items():
            if name not in ledger.notes.retracted:  # A shard that is merged may have missed the retraction.
                ledger.set_note(name, note)
        for name, date in saved.pauses.items():
            ledger.claims.set_pause(name, date)
        for name in saved.forgotten:
            if claim := ledger.claims.get(name):
                ledger.forget(claim)
        self._load_claims(saved)
        slots, loads = self._slots(saved.loads.keys), ledger.loads
        _fill((loads.last, loads.load, loads.peak), slots, saved.loads[1:])
        slots, counts = self._slots(saved.counts.keys), ledger.interruptions.counts
        _fill((counts.day, counts.count, counts.previous), slots, saved.counts[1:])
        ledger.clock = max(ledger.clock, saved.clock)
        ledger.closed_tick = max(ledger.closed_tick, saved.closed_tick)
        ledger.graph_change_tick = max(ledger.graph_change_tick, saved.graph_change_tick)
        ledger.unplanned = UnplannedWrites()
        self._fan_outs = saved.fan_outs
        if saved.rate:
            self._rates[saved.rate.shard] = saved.rate
        self.interrupted_snapshots = 0 if saved.complete else self.interrupted_snapshots + saved.begins

    def finish(self, heartbeat: Callable[[], None]) -> Ints:
        """Sort each claim's shares and requeue the shares not yet fully delivered. Returns users by key."""
        ledger = self._ledger
        if self._is_legacy:
            self._migrate()
        forget_erased_users(ledger, heartbeat)
        if rate := ledger.interruptions.rate:
            rate.load(list(self._rates.values()))
        for claim in ledger.claims:
            claim.keep_shares()
            ledger.claim_edited(claim)
            if ledger.is_withdrawn(claim.name):
                ledger.retract(claim, claim.last_shared)
        for name, user, date, applied_at, posted in self._fan_outs:
            if ledger.is_withdrawn(name):
                continue
            claim, sharer = cast(Claim, ledger.claims.get(name)), ledger.network.names.number(user)
            followers = ledger.network.audience[sharer].copy()
            ledger.fan_outs.add(
                FanOut(claim, sharer, date, applied_at, date if posted is None else posted, followers)
            )
        return self._user_of[: self._key_count]

    def _migrate(self) -> None:
        """Date the opt-outs from formats 1 and 2, and mark the sharers who may have been sent a prebunk."""
        ledger = self._ledger
        ledger.profiles.date_uncertain_choices(ledger.clock)
        for claim in ledger.claims:
            slots = ledger.network.existing_slots(claim.shares()[0])
            claim.uncertain.bitmap = to_bitmap(slots) & claim.settled.bitmap

    def _load_erasures(self, saved: SavedLedger) -> None:
        network, users = self._ledger.network, self._user_of[saved.erased]
        if len(users):
            for user in users.tolist():
                network.follows.unpin_all_of(user)
            # The file may be newer than an erasure that has ended. `finish` removes the other users' edges.
            forget_users(self._ledger, users, keep_file_edges=True)
        if len(saved.erasures.dates):
            network.erasures.set_dates(saved.erasures.hashes, saved.erasures.dates)

    def _load_edges(self, edges: SavedEdges) -> None:
        network, users, followees = self._ledger.network, *(self._user_of[keys] for keys in edges[:2])
        if len(users):
            network.set_edges(users, followees, edges.hazards, edges.present)
            in_file = network.follows.is_in_file(users, followees)
            network.follows.pin(users, followees, in_file | edges.pinned if len(edges.pinned) else in_file)

    def _load_claims(self, saved: SavedLedger) -> None:
        ledger, user_of, claims = self._ledger, self._user_of, []
        for name, first_shared, last_shared, serial, key, base, resumed_at, ramp in saved.claims:
            origin = UNKNOWN if key == UNKNOWN else int(user_of[key])
            claim = ledger.claims.get(name)
            claim = claim or ledger.claims.start(name, origin, first_shared, last_shared, serial)
            claim.last_shared = max(claim.last_shared, last_shared)
            claim.base, claim.origin = max(claim.base, base), origin
            ledger.claims.set_ramp(claim, resumed_at, ramp)
            claims.append(claim)
        for claim, rows in _by_claim(claims, saved.unshared):
            ledger.remove_sharers(claim, user_of[saved.unshared.keys[rows]])
        if len(users := user_of[saved.shared.keys]):
            numbers = np.repeat(np.array([claim.number for claim in claims], np.int32), saved.shared.counts)
            new = ledger.claims.shared_by.put_all(users, numbers)
            posted = saved.share_ticks * ledger.settings.tick if saved.is_legacy else saved.posted
            for claim, rows in _by_claim(claims, saved.shared):
                claim.posted.frombytes(posted[rows][new[rows]].tobytes())
                claim.sharers.frombytes(users[rows][new[rows]].tobytes())
                claim.shared_in.frombytes(saved.share_ticks[rows][new[rows]].tobytes())
        for sets, change in ((saved.removed, UserSet.discard), (saved.added, UserSet.update)):
            for set_name, pairs in sets.items():
                slots = self._slots(pairs.keys)
                for claim, rows in _by_claim(claims, pairs):
                    change(claim.slots(set_name), slots[rows][slots[rows] != NO_SLOT])

    def _slots(self, keys: Ints) -> Ints:
        """Each key's slot. A user who is no longer guarded gets one too, to avoid repeats if they return."""
        if len(new := keys[self._slot_of[keys] == _NO_SLOT_YET]):
            self._slot_of[new] = self._ledger.slots(self._user_of[new])
        return self._slot_of[keys]


def _fill(columns: Sequence[NDArray[Any]], slots: Ints, saved: Sequence[NDArray[Any]]) -> None:
    for column, values in zip(columns, saved, strict=True):
        column[slots[slots != NO_SLOT]] = values[slots != NO_SLOT]


def _by_claim(claims: list[Claim], pairs: SavedPairs) -> Iterator[tuple[Claim, slice]]:
    """Each claim that has users in `pairs`, with the slice of `pairs.keys` that holds them."""
    if len(pairs.keys):
        bounds = pairwise([0, *np.cumsum(pairs.counts).tolist()])
        for claim, (start, stop) in zip(claims, bounds, strict=True):
            if stop > start:
                yield claim, slice(start, stop)
