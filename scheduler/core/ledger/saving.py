"""From a ledger to its next `SavedLedger`."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import NO_INTS, Ints, Longs, Texts, distinct, kernel, texts, with_room
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.notes import Note
from scheduler.core.ledger.saved import (
    SavedChoices,
    SavedClaim,
    SavedCounts,
    SavedEdges,
    SavedFanOut,
    SavedLedger,
    SavedLoads,
    SavedPairs,
    SavedZones,
)
from scheduler.core.ledger.unsaved import Pairs, UnsavedWrites
from scheduler.core.network.adjacency import ABSENT
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.units import NEVER

#: A checkpoint takes about this many rows of a snapshot, which bounds the pause and the transaction.
ROWS_PER_CHECKPOINT, _MOST_ROWS = 1 << 13, 1 << 20
#: Unless it has to be brief, it takes so many times its own new rows as well, and otherwise as many.
_OUTRUN = 4
#: For each snapshot that a restart has cut short, the next goes so many times as fast. Otherwise a process
#: that keeps dying would store more and more.
_HASTE = 4
#: What a row of each kind, and each byte of an id, counts as against that.
_EDGE, _SHARE, _LOAD, _CLAIM, _ID_BYTES = 3, 3, 8, 64, 8


class Saver:
    def __init__(self, ledger: Ledger, *, brief: bool) -> None:
        self._ledger, self._outrun = ledger, 1 if brief else _OUTRUN
        #: By user, their key or `UNKNOWN`; how many keys there are; and the ids that the next checkpoint
        #: spells out.
        self._key_of, self._key_count = NO_INTS, 0
        self._new_ids: list[Texts] = []
        #: What is left of the snapshot under way. Each step marks some facts as unsaved, and gives their
        #: cost.
        self._steps: Iterator[int] | None = None
        self._cut_short = 0

    @property
    def in_snapshot(self) -> bool:
        return self._steps is not None

    def continue_from(self, user_of_key: Ints, cut_short: int) -> None:
        self._cut_short = cut_short
        self._key_of = np.full(len(self._ledger.network.names), UNKNOWN, np.int32)
        self._key_of[user_of_key], self._key_count = np.arange(len(user_of_key)), len(user_of_key)

    def release(self, users: Ints) -> None:
        self._key_of[users[users < len(self._key_of)]] = UNKNOWN

    def save(self, begin_snapshot: bool) -> SavedLedger:
        ledger = self._ledger
        if begin_snapshot:
            self._key_of, self._key_count, self._steps = NO_INTS, 0, self._everything()
        elif ledger.unsaved is None:
            raise RuntimeError("an engine that is not incremental has to begin with a snapshot")
        ledger.unsaved = unsaved = ledger.unsaved or UnsavedWrites()
        room = min(
            (ROWS_PER_CHECKPOINT + self._outrun * _rows(unsaved)) * _HASTE**self._cut_short, _MOST_ROWS
        )
        while self._steps and room > 0:
            if (cost := next(self._steps, None)) is None:
                self._steps, self._cut_short = None, 0
            room -= cost or 0
        ledger.unsaved = UnsavedWrites()

        claims = [unsaved.claims[serial] for serial in sorted(unsaved.claims)]
        serials, user_of = np.array([claim.serial for claim in claims], np.int64), ledger.network.user_of
        origins = np.array([claim.origin for claim in claims], np.int32)
        origins[origins != UNKNOWN] = self._keys(origins[origins != UNKNOWN])
        shared, share_ticks = self._pairs(unsaved.shared, serials)
        choosers, loaded = (
            distinct(np.concatenate([NO_INTS, *parts])) for parts in (unsaved.choosers, unsaved.loaded)
        )
        return SavedLedger(
            begins=begin_snapshot,
            complete=not self.in_snapshot,
            clock=ledger.clock,
            closed=ledger.closed,
            rewired=ledger.rewired,
            edges=self._edges(unsaved.edges),
            choices=self._choices(choosers),
            zones=self._zones(choosers[ledger.zones.was_told(choosers)]),
            notes={name: ledger.notes.get(name) for name in sorted(unsaved.notes)},
            forgotten=unsaved.forgotten,
            claims=[
                SavedClaim(claim.name, claim.born, claim.last_shared, claim.serial, origin, claim.base)
                for claim, origin in zip(claims, origins.tolist(), strict=True)
            ],
            unshared=self._pairs(unsaved.unshared, serials)[0],
            shared=shared,
            share_ticks=share_ticks,
            unsettled=self._pairs(unsaved.unsettled, serials, user_of)[0],
            settled=self._pairs(unsaved.settled, serials, user_of)[0],
            loads=self._loads(loaded),
            counts=self._counts(loaded[ledger.counts.count.take(loaded) > 0]),
            fan_outs=[
                SavedFanOut(each.claim.name, ledger.network.names[each.sharer], each.stamp, each.time)
                for each in ledger.fan_outs
            ],
            ids=self._take_new_ids(),  # Last, when every key has been given out.
        )

    def _keys(self, users: Ints) -> Ints:
        names = self._ledger.network.names
        self._key_of = with_room(self._key_of, len(names), UNKNOWN)
        keys, new = _give_keys(self._key_of, self._key_count, users)
        if len(new):
            self._key_count += len(new)
            self._new_ids.append(names.texts(new))
        return keys

    def _take_new_ids(self) -> Texts:
        ids, self._new_ids = pa.concat_arrays([texts(()), *self._new_ids]), []
        return ids

    def _pairs(self, pairs: Pairs, serials: Longs, user_of: Ints | None = None) -> tuple[SavedPairs, Longs]:
        """`user_of` is for pairs that hold slots.

        Those of a claim that has since been forgotten are left out.
        """
        rows = pairs.rows()
        if not rows.size or not len(serials):
            return SavedPairs(), np.zeros(0, np.int64)
        places = _places(serials, rows[0])
        if not (active := places != ABSENT).all():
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
        users, followees, followers = (
            both.astype(np.int32),
            (both >> 32).astype(np.int32),
            self._ledger.network.follows.followers,
        )
        places, hazards = followers.places(followees, users), np.full(len(users), np.nan, np.float32)
        if len(followers.rows.weight):
            hazards[places != ABSENT] = followers.rows.weight[places[places != ABSENT]]
        return SavedEdges(self._keys(users), self._keys(followees), hazards, places != ABSENT)

    def _choices(self, users: Ints) -> SavedChoices:
        return SavedChoices(self._keys(users), self._ledger.network.guarded[users])

    def _zones(self, users: Ints) -> SavedZones:
        return SavedZones(self._keys(users), self._ledger.zones.told(users)) if len(users) else SavedZones()

    def _counts(self, slots: Ints) -> SavedCounts:
        counts, keys = self._ledger.counts, self._keys(self._ledger.network.user_of[slots])
        return SavedCounts(keys, counts.day[slots], counts.count[slots], counts.previous[slots])

    def _loads(self, slots: Ints) -> SavedLoads:
        loads, keys = self._ledger.loads, self._keys(self._ledger.network.user_of.take(slots))
        return SavedLoads(keys, loads.last.take(slots), loads.load.take(slots), loads.peak.take(slots))

    @property
    def _unsaved(self) -> UnsavedWrites:
        return cast(UnsavedWrites, self._ledger.unsaved)

    def _cost(self, each: int, users: Ints) -> int:
        """Of a row for each user, and of the ids that have to be spelled out for that."""
        known = len(self._new_ids)
        self._keys(users)
        return each * len(users) + sum(int(ids.nbytes) for ids in self._new_ids[known:]) // _ID_BYTES

    def _everything(self) -> Iterator[int]:
        """The ledger may change at each `yield`. What changes then is saved as any write is."""
        ledger, network = self._ledger, self._ledger.network
        most = max(ROWS_PER_CHECKPOINT // 4, 1)
        for users, followees in network.follows.differences(most):
            self._unsaved.edges.append((users, followees))
            yield most + self._cost(_EDGE, users) + self._cost(0, followees)
        for start in range(0, len(network.names), most):
            users = (start + np.flatnonzero(network.choice[start : start + most])).astype(np.int32)
            self._unsaved.choosers.append(users)
            yield 1 + self._cost(1, users)
        for start in range(0, network.slot_count, most):
            slots = (start + np.flatnonzero(ledger.loads.last[start : start + most] != NEVER)).astype(
                np.int32
            )
            self._unsaved.loaded.append(slots)
            yield 1 + self._cost(_LOAD, network.user_of[slots])
        for name in list(ledger.notes):
            self._unsaved.notes.add(name)
            content = (ledger.notes.get(name) or Note(0, None)).content
            yield _CLAIM + len((content and content.text) or "") // _ID_BYTES
        for claim in list(ledger.claims):
            yield from self._whole_claim(claim, most)

    def _whole_claim(self, claim: Claim, most: int) -> Iterator[int]:
        sharers, done, last_slot = claim.sharers, 0, -1
        while not claim.forgotten:
            if claim.sharers is not sharers:  # Some were removed, so the rest have moved.
                sharers, done = claim.sharers, 0
            users = np.frombuffer(sharers[done : done + most], np.int32)
            slots, unsaved = claim.settled.after(last_slot, most), self._unsaved
            unsaved.claims[claim.serial] = claim
            unsaved.shared.add(
                claim.serial, users, np.frombuffer(claim.shared_in[done : done + most], np.int64)
            )
            unsaved.settled.add(claim.serial, slots)
            yield _CLAIM + self._cost(_SHARE, users) + self._cost(1, self._ledger.network.user_of.take(slots))
            if max(len(users), len(slots)) < most:
                return
            done, last_slot = done + len(users), int(slots[-1]) if len(slots) else last_slot


@kernel
def _give_keys(key_of: Ints, count: int, users: Ints) -> tuple[Ints, Ints]:
    """Each user's key, and the users who had none. They get those from `count` on."""
    keys, new, given = np.empty_like(users), np.empty_like(users), 0
    for row, user in enumerate(users):
        if key_of[user] == UNKNOWN:
            key_of[user], new[given] = count + given, user
            given += 1
        keys[row] = key_of[user]
    return keys, new[:given]


@kernel
def _places(serials: Longs, wanted: Longs) -> Longs:
    """Where each stands among `serials`, or `ABSENT`. Most are the same as the one before."""
    places, place = np.empty_like(wanted), 0
    for row, serial in enumerate(wanted):
        if serials[place] != serial:
            place = min(int(np.searchsorted(serials, serial)), len(serials) - 1)
        places[row] = place if serials[place] == serial else ABSENT
    return places


def _rows(unsaved: UnsavedWrites) -> int:
    edges, loads = sum(len(users) for users, _ in unsaved.edges), sum(map(len, unsaved.loaded))
    return _EDGE * edges + _SHARE * len(unsaved.shared) + _LOAD * loads + len(unsaved.settled)
