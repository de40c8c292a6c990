"""An engine's durable state. Each write is also logged, for the next tick and the next checkpoint.

A *user* is the number that stands for an id. A *slot* is the index of a user whom this shard guards. A slot
is *settled* for a claim once its user has had the prebunk, or has shared the claim.
"""

from array import array
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import NO_INTS, Bools, Doubles, Ints, Longs, Texts, stable_argsort
from scheduler.core.contents import DEFAULT_HARM, Catalogue
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Content, size_of
from scheduler.core.ledger.change_logs import UnplannedWrites, UnsavedWrites
from scheduler.core.ledger.claims import SET_NAMES, Claim, Claims, Note, Notes, SetName
from scheduler.core.ledger.fan_outs import FanOuts
from scheduler.core.ledger.interruptions import Interruptions
from scheduler.core.ledger.loads import Loads
from scheduler.core.ledger.outcomes import Outcomes
from scheduler.core.ledger.profiles import Profiles
from scheduler.core.ledger.user_sets import add_to_each, take_from_each, to_bitmap, to_numbers
from scheduler.core.ledger.wording import Wording
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER


class Ledger:
    def __init__(
        self, network: LiveGraph, settings: Settings, catalogue: Mapping[str, Content] | None
    ) -> None:
        self.network, self.settings, self.catalogue = network, settings, Catalogue.of(catalogue)
        self.claims, self.notes = Claims(settings.claim_ttl, len(network.names)), Notes()
        self.profiles, self.loads = Profiles(network, settings), Loads(settings)
        self.wording = Wording(self.catalogue, self.notes, self.profiles.languages, settings.language)
        self.interruptions = Interruptions(network, self.profiles.zones, settings, self.wording)
        self.fan_outs = FanOuts(settings.limits.fan_out_slice)
        self.outcomes: Outcomes | None = None
        self.grow_slot_arrays()
        #: The latest time that an event or a tick has reached.
        self.clock = NEVER
        #: The number of the last closed tick, and of the tick that is being computed, if any.
        self.closed_tick = self.open_tick = NEVER
        #: The number of the last tick in which a follow or the set of guarded users changed.
        self.graph_change_tick = NEVER
        self.unplanned = UnplannedWrites()
        #: The writes since the last checkpoint. None (no logging) before checkpointing and during a restore.
        self.unsaved: UnsavedWrites | None = None

    @property
    def latest_tick(self) -> int:
        """The number of the tick that is being computed, or else of the last closed one."""
        return max(self.closed_tick, self.open_tick)

    def intern(self, ids: Texts) -> Ints:
        """The user number of each id. A new id is given one."""
        users = self.network.intern(ids)
        self.claims.shared_by.grow(len(self.network.names))
        self.grow_slot_arrays()
        return users

    def slots(self, users: Ints) -> Ints:
        """Each user's slot, allocated now if they have none; `NO_SLOT` for a user of another shard."""
        slots = self.network.slots(users)
        self.grow_slot_arrays()
        return slots

    def guards_edited(self, users: Ints, tick: int) -> None:
        """Log, for the next tick, that these users became guarded or stopped being guarded."""
        if len(users):
            self.graph_change_tick = max(self.graph_change_tick, tick)
            self.unplanned.guard_changes.append(users)

    def profiles_edited(self, users: Ints) -> None:
        """Log, for the next checkpoint, that these users' choices, zones or languages were written."""
        if self.unsaved:
            self.unsaved.profiles.append(users)

    def edges_edited(self, users: Ints, followees: Ints, tick: int) -> None:
        """Log, for the next tick, that these follows were added, removed or reweighted."""
        self.graph_change_tick = max(self.graph_change_tick, tick)
        self.unplanned.edges.append((users, followees))

    def edges_named(self, users: Ints, followees: Ints, edited: Bools) -> None:
        """Log what events said of these follows, for the next checkpoint. `edited` says which changed."""
        follows = self.network.follows
        unsaved = follows.pin(users, followees, follows.is_in_file(users, followees)) | edited
        if self.unsaved and unsaved.any():
            self.unsaved.edges.append((users[unsaved], followees[unsaved]))

    def make_editable(self) -> None:
        """Make the copies and allocations that the first new user or follow would otherwise wait for."""
        self.network.make_editable()
        self.claims.shared_by.grow(len(self.network.names) + 1)
        self.claims.shared_by.reserve(NO_INTS)
        self.grow_slot_arrays(spare=1)

    def grow_slot_arrays(self, spare: int = 0) -> None:
        self.loads.grow(self.network.slot_count + spare)
        self.interruptions.counts.grow(self.network.slot_count + spare)

    def harm(self, name: str) -> float:
        """The harm of the claim with this name: its latest event's, else the catalogue's, else 1."""
        return self.wording.harm(name)

    @property
    def ranks_by_harm(self) -> bool:
        """Whether harm decides which claim gets a user's last push of the day."""
        return self.settings.daily_cap is not None and self.wording.has_harms

    def harms(self, claims: Sequence[Claim | None]) -> Doubles:
        if not self.wording.has_harms:
            return np.full(len(claims), DEFAULT_HARM)
        return np.array([self.harm(claim.name) if claim else DEFAULT_HARM for claim in claims], np.float64)

    def is_withdrawn(self, name: str) -> bool:
        """Whether the claim gets no prebunks: an event retracted it, or the catalogue rates it true."""
        return name in self.notes.retracted or name in self.catalogue.rated_true

    def set_note(self, name: str, note: Note | None) -> None:
        """Record a claim's content or retraction. None deletes the record."""
        notes, was_ranking = self.notes, self.ranks_by_harm
        notes.retracted.discard(name)
        if (old := notes.pop(name, None)) and old.content:
            notes.size -= size_of(old.content)
            notes.harms -= bool(old.content.harm)
        if note:
            notes[name] = note
            if note.content:
                notes.size += size_of(note.content)
                notes.harms += bool(note.content.harm)
            else:
                notes.retracted.add(name)
        if self.ranks_by_harm and not was_ranking:  # The next tick has to fill the claims' `likely` sets.
            self.unplanned.claims = dict.fromkeys(self.claims, False) | self.unplanned.claims
        if self.unsaved:
            self.unsaved.notes.add(name)

    def set_pause(self, name: str, date: int | None) -> None:
        """Pause a claim, or `ALL_CLAIMS`, from `date` on. None ends the pause."""
        self.claims.set_pause(name, date)
        self.unplanned.claims |= dict.fromkeys(self.claims.covered_by(name), True)
        if self.unsaved:
            self.unsaved.pauses.add(name)

    def retract(self, claim: Claim, at: int) -> None:
        """Forget who shared a remembered claim. Who was sent its prebunk is kept for one TTL from `at`."""
        self.claims.retracted.add(claim.name)
        claim.last_shared = max(claim.last_shared, at)
        self.remove_sharers(claim, claim.shares()[0])
        self.remove_from("held", claim, claim.held.members())
        if self.outcomes:
            self.outcomes.forgotten(claim)

    def claim_edited(self, claim: Claim) -> None:
        """Log that the claim changed, for the next tick and the next checkpoint."""
        self.unplanned.claims.setdefault(claim, False)
        if self.unsaved:
            self.unsaved.claims[claim.serial] = claim

    def forget(self, claim: Claim) -> None:
        self.claims.forget(claim)
        if self.outcomes:
            self.outcomes.forgotten(claim)
        self.unplanned.claims[claim] = True
        if self.unsaved:
            self.unsaved.claims.pop(claim.serial, None)
            self.unsaved.forgotten.append(claim.name)

    def add_sharers(self, numbers: Ints, users: Ints, tick: int, posted: Longs) -> None:
        """Append `users[i]` to the sharers of claim `numbers[i]`. The caller updates `claims.shared_by`."""
        order = stable_argsort(numbers)
        numbers, users, posted = numbers.take(order), users.take(order), posted.take(order)
        bounds = np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))
        sharers, times = array("i", users.tobytes()), array("q", posted.tobytes())
        this_tick = array("q", [tick])
        for start, stop in pairwise(bounds.tolist()):
            claim = cast(Claim, self.claims.by_number[numbers[start]])
            claim.sharers += sharers[start:stop]
            claim.posted += times[start:stop]
            claim.shared_in += this_tick * (stop - start)
            if not claim.ticks or claim.ticks[-1] != tick:
                claim.ticks.append(tick)
        if self.unsaved:
            self.unsaved.shared.add(self.claims.serials.take(numbers), users, tick, posted)

    def remove_sharers(self, claim: Claim, removed: Ints) -> None:
        claim.keep_shares(~np.isin(claim.shares()[0], removed))
        self.claims.unindex_sharers(claim, removed)
        claim.origin = UNKNOWN if claim.origin in removed else claim.origin
        self.claim_edited(claim)
        self.unplanned.claims[claim] = True
        if self.unsaved:
            self.unsaved.shared.discard(claim.serial, removed)
            self.unsaved.unshared.add(claim.serial, removed)

    def add_to(self, name: SetName, claims: Sequence[Claim], places: Ints, slots: Ints) -> Bools:
        """Add each `slots[i]` to the named set of `claims[places[i]]`. `places` must be sorted.

        Returns which pairs are new. Only a newly settled pair gets a prebunk, so no prebunk is sent twice.
        """
        if not len(slots):
            return np.zeros(0, np.bool_)
        new = add_to_each([claim.slots(name) for claim in claims], places, slots)
        places = places[new]
        for place in np.flatnonzero(np.bincount(places)).tolist():
            self.claim_edited(claims[place])
        if self.unsaved:
            serials = np.array([claim.serial for claim in claims])
            self.unsaved.added[name].add(serials.take(places), slots[new])
        return new

    def add_to_one(self, name: SetName, claim: Claim, slots: Ints) -> Ints:
        """Add the slots to the named set of one claim. Returns those that were not in it."""
        return slots[self.add_to(name, [claim], np.zeros_like(slots), slots)]

    def remove_from(self, name: SetName, claim: Claim, slots: Ints) -> None:
        if not len(claim.slots(name)):
            return
        slots = slots[take_from_each([claim.slots(name)], np.zeros(len(slots), np.int32), slots)]
        if len(slots):
            self.claim_edited(claim)
            self.unplanned.claims[claim] = True
            if self.unsaved:
                self.unsaved.added[name].discard(claim.serial, slots)
                self.unsaved.removed[name].add(claim.serial, slots)

    def set_likely(self, slots_of: Mapping[Claim, Ints]) -> None:
        """Replace these claims' `likely` sets. No estimate depends on them, so the next tick is not told."""
        added = []
        for claim, slots in slots_of.items():
            old, claim.likely.bitmap = claim.likely.bitmap, to_bitmap(slots)
            if self.unsaved and old != claim.likely.bitmap:
                self.unsaved.claims[claim.serial] = claim
                if len(removed := to_numbers(old - claim.likely.bitmap)):
                    self.unsaved.added["likely"].discard(claim.serial, removed)
                    self.unsaved.removed["likely"].add(claim.serial, removed)
                added.append((claim.serial, to_numbers(claim.likely.bitmap - old)))
        for serial, slots in added:  # Last, because each `discard` reads the whole log.
            cast(UnsavedWrites, self.unsaved).added["likely"].add(serial, slots)

    def unsettle(self, claim: Claim, slots: Ints) -> None:
        """Take these slots out of all the claim's sets, as if the claim had never reached their users."""
        claim.awaiting.discard(slots)
        for name in SET_NAMES:
            self.remove_from(name, claim, slots)

    def record_deliveries(
        self, claims: Sequence[Claim], rows: NDArray[Any], slots: Ints, times: Longs
    ) -> Deliveries:
        """Turn `rows`, one for each newly settled slot in `slots`, into deliveries of `claims`.

        Fills in each row's `user` and `decided`, and adds to the user's load. `Interruptions.grant` must
        have allowed each row that is not silent.
        """
        rows["user"], rows["decided"] = self.network.user_of.take(slots), times
        self.loads.add(slots, times)
        if self.unsaved:
            self.unsaved.recipients.append(slots)
        deliveries = Deliveries(self.network.names, self.wording.subjects(claims, rows), rows)
        return deliveries.without_followees() if self.settings.omit_followee else deliveries

    def refund_pushes(self, slots: Ints, decided: Longs) -> None:
        """Give back the daily cap that these deliveries used, because they will not interrupt after all."""
        slots = self.interruptions.refund(slots, decided)
        if self.unsaved:
            self.unsaved.recipients.append(slots)
