"""Builds checkpoints: the writes since the last one, plus the next part of any snapshot under way.

A *snapshot* writes all state again, a part in each checkpoint. A part's *cost* is its size in *rows*, a unit
of about 8 bytes. A *key* is a user's number in checkpoints. A *slot* is a guarded user's index.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import NO_INTS, Ints, Longs, Texts, distinct, kernel, texts, with_room
from scheduler.core.ledger.change_logs import PairLog, UnsavedWrites
from scheduler.core.ledger.claims import Claim, Note
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.saved import (
    SavedClaim,
    SavedCounts,
    SavedEdges,
    SavedFanOut,
    SavedLedger,
    SavedLoads,
    SavedPairs,
)
from scheduler.core.network.adjacency import ABSENT
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.units import NEVER

#: A checkpoint never carries more rows of a snapshot than this, which bounds the pause and the transaction.
_MAX_SNAPSHOT_ROWS = 1 << 20
#: The cost in rows of one edge, one share, one user's load and one claim; and the bytes of text in a row.
_EDGE_ROWS, _SHARE_ROWS, _LOAD_ROWS, _CLAIM_ROWS, _BYTES_PER_ROW = 3, 3, 8, 64, 8


class Saver:
    def __init__(self, ledger: Ledger, *, low_latency: bool) -> None:
        self._ledger, self._limits = ledger, ledger.settings.limits
        self._rows_per_write = self._limits.snapshot_rows_per_write
        if low_latency:
            self._rows_per_write = min(self._rows_per_write, 1)
        #: By user, their key or `UNKNOWN`. Keys run from 0 to below `_key_count`.
        self._key_of, self._key_count = NO_INTS, 0
        #: The ids that were given keys since the last checkpoint, which the next one has to store.
        self._new_ids: list[Texts] = []
        #: The rest of the snapshot under way. Each step marks some state as unsaved, and yields its cost.
        self._steps: Iterator[int] | None = None
        self._interrupted_snapshots = 0

    def continue_from(self, user_of_key: Ints, interrupted_snapshots: int) -> None:
        """After a restore, adopt the stored keys. Each interrupted snapshot makes the next one go faster."""
        self._interrupted_snapshots = interrupted_snapshots
        self._key_of = np.full(len(self._ledger.network.names), UNKNOWN, np.int32)
        self._key_of[user_of_key], self._key_count = np.arange(len(user_of_key)), len(user_of_key)

    def release(self, users: Ints) -> None:
        self._key_of[users[users < len(self._key_of)]] = UNKNOWN

    def save(self, begin_snapshot: bool) -> SavedLedger:
        ledger = self._ledger
        if begin_snapshot:
            self._key_of, self._key_count, self._steps = NO_INTS, 0, self._snapshot_steps()
        elif ledger.unsaved is None:
            raise RuntimeError("an engine that is not incremental has to begin with a snapshot")
        ledger.unsaved = unsaved = ledger.unsaved or UnsavedWrites()
        rows = self._limits.snapshot_rows + self._rows_per_write * _rows(unsaved)
        budget = min(rows * self._limits.snapshot_speed_up**self._interrupted_snapshots, _MAX_SNAPSHOT_ROWS)
        while self._steps and budget > 0:
            if (cost := next(self._steps, None)) is None:
                self._steps, self._interrupted_snapshots = None, 0
            budget -= cost or 0
        ledger.unsaved = UnsavedWrites()

        claims = [unsaved.claims[serial] for serial in sorted(unsaved.claims)]
        serials, user_of = np.array([claim.serial for claim in claims], np.int64), ledger.network.user_of
        origins = np.array([claim.origin for claim in claims], np.int32)
        origins[origins != UNKNOWN] = self._keys(origins[origins != UNKNOWN])
        shared, share_ticks = self._pairs(unsaved.shared, serials)
        profiles = distinct(np.concatenate([NO_INTS, *unsaved.profiles]))
        recipients = distinct(np.concatenate([NO_INTS, *unsaved.recipients]))
        return SavedLedger(
            begins=begin_snapshot,
            complete=self._steps is None,
            clock=ledger.clock,
            closed_tick=ledger.closed_tick,
            graph_change_tick=ledger.graph_change_tick,
            edges=self._edges(unsaved.edges),
            profiles=ledger.profiles.save(profiles, self._keys),
            notes={name: ledger.notes.get(name) for name in sorted(unsaved.notes)},
            forgotten=unsaved.forgotten,
            claims=[
                SavedClaim(each.name, each.first_shared, each.last_shared, each.serial, origin, each.base)
                for each, origin in zip(claims, origins.tolist(), strict=True)
            ],
            unshared=self._pairs(unsaved.unshared, serials)[0],
            shared=shared,
            share_ticks=share_ticks,
            unsettled=self._pairs(unsaved.unsettled, serials, user_of)[0],
            settled=self._pairs(unsaved.settled, serials, user_of)[0],
            loads=self._loads(recipients),
            counts=self._counts(recipients[ledger.interruptions.counts.count.take(recipients) > 0]),
            fan_outs=[
                SavedFanOut(each.claim.name, ledger.network.names[each.sharer], each.date, each.applied_at)
                for each in ledger.fan_outs
            ],
            ids=self._take_new_ids(),  # Last, when every key has been given out.
        )

    def _keys(self, users: Ints) -> Ints:
        """Each user's key. A user who has none is given one, and their id is queued to be stored."""
        names = self._ledger.network.names
        self._key_of = with_room(self._key_of, len(names), UNKNOWN)
        keys, new = _assign_keys(self._key_of, self._key_count, users)
        if len(new):
            self._key_count += len(new)
            self._new_ids.append(names.texts(new))
        return keys

    def _take_new_ids(self) -> Texts:
        ids, self._new_ids = pa.concat_arrays([texts(()), *self._new_ids]), []
        return ids

    def _pairs(self, pairs: PairLog, serials: Longs, user_of: Ints | None = None) -> tuple[SavedPairs, Longs]:
        """The log's users grouped by claim, and their shares' ticks. Pass `user_of` if the log holds slots.

        `serials` lists the claims being saved. Any other claim has been forgotten, so its users are left out.
        """
        rows = pairs.rows()
        if not rows.size or not len(serials):
            return SavedPairs(), np.zeros(0, np.int64)
        places = serials.searchsorted(rows[0]).clip(max=len(serials) - 1)
        if not (active := serials[places] == rows[0]).all():
            places, rows = places[active], rows[:, active]
        keys = self._keys(rows[1].astype(np.int32) if user_of is None else user_of.take(rows[1]))
        both, ticks = places << 32 | keys, rows[2]
        if (ticks != ticks[:1]).any():
            ticks = ticks.take(np.argsort(both))
        return SavedPairs(np.bincount(places, minlength=len(serials)), np.sort(both).astype(np.int32)), ticks

    def _edges(self, edited: list[tuple[Ints, Ints]]) -> SavedEdges:
        if not edited:
            return SavedEdges()
        users, followees = map(np.concatenate, zip(*edited, strict=True))
        both = distinct(followees.astype(np.int64) << 32 | users)
        users, followees = both.astype(np.int32), (both >> 32).astype(np.int32)
        followers = self._ledger.network.follows.followers
        places, hazards = followers.places(followees, users), np.full(len(users), np.nan, np.float32)
        if len(followers.rows.weight):
            hazards[places != ABSENT] = followers.rows.weight[places[places != ABSENT]]
        return SavedEdges(self._keys(users), self._keys(followees), hazards, places != ABSENT)

    def _counts(self, slots: Ints) -> SavedCounts:
        counts, keys = self._ledger.interruptions.counts, self._keys(self._ledger.network.user_of[slots])
        return SavedCounts(keys, counts.day[slots], counts.count[slots], counts.previous[slots])

    def _loads(self, slots: Ints) -> SavedLoads:
        loads, keys = self._ledger.loads, self._keys(self._ledger.network.user_of.take(slots))
        return SavedLoads(keys, loads.last.take(slots), loads.load.take(slots), loads.peak.take(slots))

    @property
    def _unsaved(self) -> UnsavedWrites:
        return cast(UnsavedWrites, self._ledger.unsaved)

    def _intern_and_cost(self, rows_each: int, users: Ints) -> int:
        """Give these users keys. Returns the cost of saving them: `rows_each` a user, plus any new ids."""
        known = len(self._new_ids)
        self._keys(users)
        id_bytes = sum(int(ids.nbytes) for ids in self._new_ids[known:])
        return rows_each * len(users) + id_bytes // _BYTES_PER_ROW

    def _snapshot_steps(self) -> Iterator[int]:
        """Mark all state as unsaved, in steps. Changes made between steps are saved as ordinary writes."""
        ledger, network = self._ledger, self._ledger.network
        step_size = max(self._limits.snapshot_rows // 4, 1)
        for users, followees in network.follows.differences(step_size):
            self._unsaved.edges.append((users, followees))
            yield step_size + self._intern_and_cost(_EDGE_ROWS, users) + self._intern_and_cost(0, followees)
        for start in range(0, len(network.names), step_size):
            users = ledger.profiles.users_with_facts(start, start + step_size)
            self._unsaved.profiles.append(users)
            yield 1 + self._intern_and_cost(1, users)
        for start in range(0, network.slot_count, step_size):
            has_load = ledger.loads.last[start : start + step_size] != NEVER
            slots = (start + np.flatnonzero(has_load)).astype(np.int32)
            self._unsaved.recipients.append(slots)
            yield 1 + self._intern_and_cost(_LOAD_ROWS, network.user_of[slots])
        for name in list(ledger.notes):
            self._unsaved.notes.add(name)
            content = (ledger.notes.get(name) or Note(0, None)).content
            yield _CLAIM_ROWS + len((content and content.text) or "") // _BYTES_PER_ROW
        for claim in list(ledger.claims):
            yield from self._claim_steps(claim, step_size)

    def _claim_steps(self, claim: Claim, step_size: int) -> Iterator[int]:
        sharers, done, last_slot = claim.sharers, 0, -1
        while not claim.forgotten:
            if claim.sharers is not sharers:  # Sharers were removed, so `done` is out of date: start over.
                sharers, done = claim.sharers, 0
            users = np.frombuffer(sharers[done : done + step_size], np.int32)
            slots, unsaved = claim.settled.after(last_slot, step_size), self._unsaved
            unsaved.claims[claim.serial] = claim
            ticks = np.frombuffer(claim.shared_in[done : done + step_size], np.int64)
            unsaved.shared.add(claim.serial, users, ticks)
            unsaved.settled.add(claim.serial, slots)
            settled = self._ledger.network.user_of.take(slots)
            yield _CLAIM_ROWS + self._intern_and_cost(_SHARE_ROWS, users) + self._intern_and_cost(1, settled)
            if max(len(users), len(slots)) < step_size:
                return
            done, last_slot = done + len(users), int(slots[-1]) if len(slots) else last_slot


@kernel
def _assign_keys(key_of: Ints, count: int, users: Ints) -> tuple[Ints, Ints]:
    """Each user's key, and the users who had none. New keys are assigned from `count` on."""
    keys, new, given = np.empty_like(users), np.empty_like(users), 0
    for row, user in enumerate(users):
        if key_of[user] == UNKNOWN:
            key_of[user], new[given] = count + given, user
            given += 1
        keys[row] = key_of[user]
    return keys, new[:given]


def _rows(unsaved: UnsavedWrites) -> int:
    """The approximate cost in rows of these writes."""
    edges, loads = sum(len(users) for users, _ in unsaved.edges), sum(map(len, unsaved.recipients))
    return _EDGE_ROWS * edges + _SHARE_ROWS * len(unsaved.shared) + _LOAD_ROWS * loads + len(unsaved.settled)
