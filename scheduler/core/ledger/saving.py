"""Builds checkpoints: the writes since the last one, plus the next part of any snapshot under way.

A *snapshot* writes all state again, a part in each checkpoint. A part's *cost* is its size in *rows*, a unit
of about 8 bytes. A *key* is a user's number in checkpoints. A *slot* is a guarded user's index.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import NO_INTS, Ints, Longs, Texts, distinct, kernel, texts, with_room
from scheduler.core.events import size_of
from scheduler.core.ledger.change_logs import PairLog, UnsavedWrites
from scheduler.core.ledger.claims import SET_NAMES, Claim, Note, SetName
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.saved import (
    SavedClaim,
    SavedCounts,
    SavedEdges,
    SavedErasures,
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
#: The cost in rows of one edge, one share, one user's load, profile and erasure, and one claim.
_EDGE_ROWS, _SHARE_ROWS, _LOAD_ROWS, _PROFILE_ROWS, _ERASURE_ROWS, _CLAIM_ROWS = 3, 3, 8, 3, 5, 64
_BYTES_PER_ROW = 8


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

    def save(self, begin_snapshot: bool, speed: int = 1) -> SavedLedger:
        ledger = self._ledger
        if begin_snapshot:
            self._key_of, self._key_count, self._steps = NO_INTS, 0, self._snapshot_steps()
        elif ledger.unsaved is None:
            raise RuntimeError("an engine that is not incremental has to begin with a snapshot")
        ledger.unsaved = unsaved = ledger.unsaved or UnsavedWrites()
        rows = speed * self._limits.snapshot_rows + self._rows_per_write * _rows(unsaved)
        budget = min(rows * self._limits.snapshot_speed_up**self._interrupted_snapshots, _MAX_SNAPSHOT_ROWS)
        while self._steps and budget > 0:
            if (cost := next(self._steps, None)) is None:
                self._steps, self._interrupted_snapshots = None, 0
            budget -= cost or 0
        ledger.unsaved = UnsavedWrites()

        claims = [unsaved.claims[serial] for serial in sorted(unsaved.claims)]
        serials = np.array([claim.serial for claim in claims], np.int64)
        origins = np.array([claim.origin for claim in claims], np.int32)
        origins[origins != UNKNOWN] = self._keys(origins[origins != UNKNOWN])
        shared, (share_ticks, posted) = self._pairs(unsaved.shared, serials)
        recipients = _merged(unsaved.recipients)
        erasures, entries = ledger.network.erasures, _merged(unsaved.erasures)
        return SavedLedger(
            begins=begin_snapshot,
            complete=self._steps is None,
            clock=ledger.clock,
            closed_tick=ledger.closed_tick,
            graph_change_tick=ledger.graph_change_tick,
            erased=self._keys(_merged(unsaved.erased)),
            erasures=SavedErasures(erasures.dates[entries], erasures.hashes.texts(entries)),
            edges=self._edges(unsaved.edges),
            profiles=ledger.profiles.save(_merged(unsaved.profiles), self._keys),
            notes={name: ledger.notes.get(name) for name in sorted(unsaved.notes)},
            pauses={name: ledger.claims.pauses.get(name) for name in sorted(unsaved.pauses)},
            forgotten=unsaved.forgotten,
            claims=[
                SavedClaim(
                    each.name,
                    each.first_shared,
                    each.last_shared,
                    each.serial,
                    origin,
                    each.base,
                    each.resumed_at,
                    each.ramp,
                )
                for each, origin in zip(claims, origins.tolist(), strict=True)
            ],
            unshared=self._pairs(unsaved.unshared, serials)[0],
            shared=shared,
            share_ticks=share_ticks,
            posted=posted,
            removed=self._sets(unsaved.removed, serials),
            added=self._sets(unsaved.added, serials),
            loads=self._loads(recipients),
            counts=self._counts(recipients[ledger.interruptions.counts.has_count(recipients)]),
            fan_outs=[
                SavedFanOut(
                    each.claim.name,
                    ledger.network.names[each.sharer],
                    each.date,
                    each.applied_at,
                    each.posted,
                )
                for each in ledger.fan_outs
            ],
            rate=ledger.interruptions.rate.save() if ledger.interruptions.rate else None,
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
        """The log's users grouped by claim, and its other values. Pass `user_of` if the log holds slots.

        `serials` lists the claims being saved. Any other claim has been forgotten, so its users are left out.
        """
        rows = pairs.rows()
        if not rows.size or not len(serials):
            return SavedPairs(), rows[2:, :0]
        places = serials.searchsorted(rows[0]).clip(max=len(serials) - 1)
        if not (active := serials[places] == rows[0]).all():
            places, rows = places[active], rows[:, active]
        keys = self._keys(rows[1].astype(np.int32) if user_of is None else user_of.take(rows[1]))
        both, values = places << 32 | keys, rows[2:]
        if len(values):
            values = values.take(np.argsort(both), axis=1)
        return SavedPairs(np.bincount(places, minlength=len(serials)), np.sort(both).astype(np.int32)), values

    def _sets(self, logs: dict[SetName, PairLog], serials: Longs) -> dict[SetName, SavedPairs]:
        user_of = self._ledger.network.user_of
        return {name: self._pairs(log, serials, user_of)[0] for name, log in logs.items() if len(log)}

    def _edges(self, edited: list[tuple[Ints, Ints]]) -> SavedEdges:
        if not edited:
            return SavedEdges()
        users, followees = self._without_erased(*map(np.concatenate, zip(*edited, strict=True)))
        both = distinct(followees.astype(np.int64) << 32 | users)
        users, followees = both.astype(np.int32), (both >> 32).astype(np.int32)
        followers = self._ledger.network.follows.followers
        places, hazards = followers.places(followees, users), np.full(len(users), np.nan, np.float32)
        if len(followers.rows.weight):
            hazards[places != ABSENT] = followers.rows.weight[places[places != ABSENT]]
        pinned = self._ledger.network.follows.is_pinned(users, followees)
        return SavedEdges(self._keys(users), self._keys(followees), hazards, places != ABSENT, pinned)

    def _without_erased(self, users: Ints, followees: Ints) -> tuple[Ints, Ints]:
        """Leave out erased users' edges, which a restore removes without being told."""
        erased = self._ledger.network.erased
        kept = ~erased[users] & ~erased[followees]
        return users[kept], followees[kept]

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
        for start in range(0, len(network.erasures.hashes), step_size):
            entries = start + np.flatnonzero(network.erasures.dates[start : start + step_size] != NEVER)
            self._unsaved.erasures.append(entries.astype(np.int32))
            yield 1 + _ERASURE_ROWS * len(entries)
        for edges in network.follows.to_store(step_size):
            users, followees = self._without_erased(*edges)
            self._unsaved.edges.append((users, followees))
            yield step_size + self._intern_and_cost(_EDGE_ROWS, users) + self._intern_and_cost(0, followees)
        for start in range(0, len(network.names), step_size):
            users = np.arange(start, min(start + step_size, len(network.names)), dtype=np.int32)
            self._unsaved.profiles.append(users := users[ledger.profiles.has_facts(users)])
            yield 1 + self._intern_and_cost(_PROFILE_ROWS, users)
        for start in range(0, network.slot_count, step_size):
            has_load = ledger.loads.last[start : start + step_size] != NEVER
            slots = (start + np.flatnonzero(has_load)).astype(np.int32)
            self._unsaved.recipients.append(slots)
            yield 1 + self._intern_and_cost(_LOAD_ROWS, network.user_of[slots])
        for name in list(ledger.notes):
            self._unsaved.notes.add(name)
            content = (ledger.notes.get(name) or Note(0, None)).content
            yield _CLAIM_ROWS + (size_of(content) if content else 0) // _BYTES_PER_ROW
        for name in list(ledger.claims.pauses):
            self._unsaved.pauses.add(name)
            yield _CLAIM_ROWS
        for claim in list(ledger.claims):
            yield from self._claim_steps(claim, step_size)

    def _claim_steps(self, claim: Claim, step_size: int) -> Iterator[int]:
        sharers, done, last_slots = claim.sharers, 0, dict.fromkeys(SET_NAMES, -1)
        while not claim.forgotten:
            if claim.sharers is not sharers:  # Sharers were removed, so `done` is out of date: start over.
                sharers, done = claim.sharers, 0
            rows, unsaved = slice(done, done + step_size), self._unsaved
            users = np.frombuffer(sharers[rows], np.int32)
            unsaved.claims[claim.serial] = claim
            unsaved.shared.add(
                claim.serial, users, np.array(claim.shared_in[rows]), np.array(claim.posted[rows])
            )
            done, most, cost = done + len(users), len(users), self._intern_and_cost(_SHARE_ROWS, users)
            for name, last_slot in last_slots.items():
                if len(claim.slots(name)) and len(slots := claim.slots(name).after(last_slot, step_size)):
                    unsaved.added[name].add(claim.serial, slots)
                    last_slots[name], most = int(slots[-1]), max(most, len(slots))
                    cost += self._intern_and_cost(1, self._ledger.network.user_of.take(slots))
            yield _CLAIM_ROWS + cost
            if most < step_size:
                return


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
    profiles, slots = sum(map(len, unsaved.profiles)), sum(map(len, unsaved.added.values()))
    shares = len(unsaved.shared)
    return _EDGE_ROWS * edges + _SHARE_ROWS * shares + _LOAD_ROWS * loads + _PROFILE_ROWS * profiles + slots


def _merged(parts: list[Ints]) -> Ints:
    return distinct(np.concatenate([NO_INTS, *parts]))
