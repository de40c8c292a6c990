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

from scheduler.core.arrays import NO_INTS, Bools, Ints, Longs, Texts, stable_argsort
from scheduler.core.deliveries import Deliveries, Subject
from scheduler.core.events import Content, words_of
from scheduler.core.ledger.change_logs import UnplannedWrites, UnsavedWrites
from scheduler.core.ledger.claims import Claim, Claims, Note, Notes
from scheduler.core.ledger.fan_outs import FanOuts
from scheduler.core.ledger.interruptions import Interruptions
from scheduler.core.ledger.loads import Loads
from scheduler.core.ledger.outcomes import Outcomes
from scheduler.core.ledger.profiles import Profiles
from scheduler.core.ledger.user_sets import add_to_each
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER


class Ledger:
    def __init__(self, network: LiveGraph, settings: Settings, catalogue: Mapping[str, Content]) -> None:
        self.network, self.settings, self._catalogue = network, settings, catalogue
        self.claims, self.notes = Claims(settings.claim_ttl, len(network.names)), Notes()
        self.profiles, self.loads = Profiles(network, settings), Loads(settings)
        self.interruptions = Interruptions(network, self.profiles.zones, settings)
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

    def set_guarded(self, users: Ints, guarded: Bools, tick: int) -> Ints:
        """Record opt-ins and opt-outs. Returns the users who became guarded, or stopped being guarded."""
        changed = self.network.set_guarded(users, guarded)
        self.grow_slot_arrays()
        if len(changed):
            self.graph_change_tick = max(self.graph_change_tick, tick)
            self.unplanned.guard_changes.append(changed)
        self.profiles_edited(users)
        return changed

    def profiles_edited(self, users: Ints) -> None:
        """Log, for the next checkpoint, that these users' opt-ins, opt-outs or time zones were written."""
        if self.unsaved:
            self.unsaved.profiles.append(users)

    def edges_edited(self, users: Ints, followees: Ints, tick: int) -> None:
        """Log that these follows were added, removed or reweighted, and update what is derived from them."""
        self.network.follows.edited(users, followees, self.network.names)
        self.graph_change_tick = max(self.graph_change_tick, tick)
        self.unplanned.edges.append((users, followees))
        if self.unsaved:
            self.unsaved.edges.append((users, followees))

    def make_editable(self) -> None:
        """Make the copies and allocations that the first new user or follow would otherwise wait for."""
        self.network.make_editable()
        self.claims.shared_by.grow(len(self.network.names) + 1)
        self.claims.shared_by.reserve(NO_INTS)
        self.grow_slot_arrays(spare=1)

    def grow_slot_arrays(self, spare: int = 0) -> None:
        self.loads.grow(self.network.slot_count + spare)
        self.interruptions.counts.grow(self.network.slot_count + spare)

    def subject(self, claim: Claim) -> Subject:
        """The claim as a delivery names it, with content from its `prebunk` event, or else the catalogue."""
        note = self.notes.get(claim.name)
        content = note.content if note and words_of(note.content) else self._catalogue.get(claim.name)
        return Subject(claim.name, claim.first_shared, content)

    def set_note(self, name: str, note: Note | None) -> None:
        """Record a claim's content or retraction. None deletes the record."""
        self.notes.retracted.discard(name)
        if note:
            self.notes[name] = note
            if note.content is None:
                self.notes.retracted.add(name)
        else:
            self.notes.pop(name, None)
        if self.unsaved:
            self.unsaved.notes.add(name)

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

    def add_sharers(self, numbers: Ints, users: Ints, tick: int) -> None:
        """Append `users[i]` to the sharers of claim `numbers[i]`. The caller updates `claims.shared_by`."""
        order = stable_argsort(numbers)
        numbers, users = numbers.take(order), users.take(order)
        bounds = np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))
        sharers, this_tick = array("i", users.tobytes()), array("q", [tick])
        for start, stop in pairwise(bounds.tolist()):
            claim = cast(Claim, self.claims.by_number[numbers[start]])
            claim.sharers += sharers[start:stop]
            claim.shared_in += this_tick * (stop - start)
            if not claim.ticks or claim.ticks[-1] != tick:
                claim.ticks.append(tick)
        if self.unsaved:
            self.unsaved.shared.add(self.claims.serials.take(numbers), users, tick)

    def remove_sharers(self, claim: Claim, removed: Ints) -> None:
        users, ticks = claim.shares()
        stays = ~np.isin(users, removed)
        claim.set_shares(users[stays], ticks[stays])
        self.claims.unindex_sharers(claim, removed)
        claim.origin = UNKNOWN if claim.origin in removed else claim.origin
        self.claim_edited(claim)
        self.unplanned.claims[claim] = True
        if self.unsaved:
            self.unsaved.shared.discard(claim.serial, removed)
            self.unsaved.unshared.add(claim.serial, removed)

    def settle(self, claims: Sequence[Claim], places: Ints, slots: Ints) -> Bools:
        """Settle each `slots[i]` for `claims[places[i]]`. `places` must be sorted.

        Returns which pairs are newly settled. Only a new pair gets a prebunk, so no prebunk is sent twice.
        """
        new = add_to_each([claim.settled for claim in claims], places, slots)
        places = places[new]
        for place in np.flatnonzero(np.bincount(places)).tolist():
            self.claim_edited(claims[place])
        if self.unsaved and claims:
            self.unsaved.settled.add(np.array([claim.serial for claim in claims]).take(places), slots[new])
        return new

    def unsettle(self, claim: Claim, slots: Ints) -> None:
        """Undo `settle`, for users who were not sent the prebunk and are not known to have shared."""
        claim.settled.discard(slots)
        claim.awaiting.discard(slots)
        self.claim_edited(claim)
        self.unplanned.claims[claim] = True
        if self.unsaved:
            self.unsaved.settled.discard(claim.serial, slots)
            self.unsaved.unsettled.add(claim.serial, slots)

    def record_deliveries(
        self, claims: Sequence[Claim], rows: NDArray[Any], slots: Ints, times: Longs
    ) -> Deliveries:
        """Turn `rows`, one for each newly settled slot in `slots`, into deliveries of `claims`.

        Fills in each row's `user` and `silent` (no push), and adds to the user's decaying and daily counts.
        """
        rows["user"] = self.network.user_of.take(slots)
        rows["silent"] = ~self.interruptions.grant(slots, times)
        self.loads.add(slots, times)
        if self.unsaved:
            self.unsaved.recipients.append(slots)
        return Deliveries(self.network.names, list(map(self.subject, claims)), rows)
