"""The users as they are now, after live changes: their numbers, their follows, and who is guarded.

Each user who is or was guarded by this shard has a *slot*. Slots are consecutive, so whatever is kept
per guarded user takes room in proportion to the shard, not to the graph.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import NO_INTS, Bools, Floats, Ints, Texts, distinct, with_room
from scheduler.core.network.adjacency import Adjacency
from scheduler.core.network.erasures import Erasures
from scheduler.core.network.follows import Follows
from scheduler.core.network.holdout import held_out
from scheduler.core.network.ids import UNKNOWN, hashes
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.network.scaling import ShareScaling
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER

NO_SLOT = -1
#: A user's latest opt-in or opt-out event. With `NO_CHOICE`, the users file decides if they are guarded.
#: `UNCERTAIN` is an opt-out from storage format 1 or 2, which also stored a held-out user's opt-in as one.
UNCERTAIN, OPTED_OUT, NO_CHOICE, OPTED_IN = -2, -1, 0, 1

#: A shard's index, and the number of shards.
ShardId: TypeAlias = tuple[int, int]


def shard_of(ids: Texts, count: int) -> Ints:
    return (hashes(ids) % np.uint32(count)).astype(np.int32)


class LiveGraph:
    def __init__(
        self,
        graph: LoadedGraph,
        settings: Settings,
        guarded: Texts | None,
        shard: ShardId,
        erasure_key: Callable[[], bytes] = bytes,
    ) -> None:
        self.graph, self.names, self.follows = graph, graph.names, Follows(graph, settings)
        self.shard, self._guards_everyone, self._holdout = shard, guarded is None, settings.holdout
        self._scaling = ShareScaling.of(settings.model, settings.tick)

        #: By user: whether any shard guards them. This is derived, from `choice`, `erased`, the users file
        #: and the control group, and is never stored.
        self.guarded = np.full(graph.user_count, guarded is None)
        #: By user: their latest opt-in or opt-out. Kept for the control group too, for when the trial ends.
        self.choice = np.zeros(graph.user_count, np.int8)
        #: By user: whether their id is among the `erasures`. Such a user has no edges and no choice.
        self.erased, self.erasures = np.zeros(graph.user_count, np.bool_), Erasures(erasure_key)
        listed = NO_INTS if guarded is None else self.names.find(guarded)
        self.guarded[listed[listed != UNKNOWN]] = True
        if self._holdout:
            self.guarded[self.guarded] = ~held_out(graph.ids.filter(self.guarded), self._holdout)
        mine = self.guarded & (shard_of(graph.ids, shard[1]) == shard[0])
        self.user_of: Ints = np.flatnonzero(mine).astype(np.int32)
        self.slot_count, self._free_slots = len(self.user_of), NO_INTS
        self.slot_of: Ints = np.full(graph.user_count, NO_SLOT, np.int32)
        self.slot_of[self.user_of] = np.arange(self.slot_count, dtype=np.int32)
        edges = np.flatnonzero(mine[graph.followers])
        indptr = np.searchsorted(edges, graph.indptr).astype(np.int32)
        #: By user: the slots of their followers whom this shard guards.
        self.audience = Adjacency(indptr, self.slot_of[graph.followers[edges]])
        #: A little-endian bitmap by user: set if someone whom this shard guards has ever followed them.
        self.has_local_follower = np.packbits(self.audience.lengths(slice(None)) > 0, bitorder="little")
        if guarded is not None:
            self._guard(self.intern(guarded.filter(listed == UNKNOWN)))
        #: The users below this number are named by the graph file or the users file.
        self._file_user_count = len(self.names)

    def guarded_slots(self) -> Ints:
        users = np.flatnonzero(self.guarded & (self.slot_of != NO_SLOT)).astype(np.int32)
        return self.slot_of[users[self.is_known(users)]]

    def is_known(self, users: Ints) -> Bools:
        """Whether each user is in a file, has an edge, or has opted in or out by an event.

        An opt-out counts only if everyone is guarded by default: otherwise it changes nothing for a stranger.
        """
        known: Bools = users < self._file_user_count
        others, choice = users[~known], self.choice[users[~known]]
        chose = choice != NO_CHOICE if self._guards_everyone else choice == OPTED_IN
        known[~known] = chose | self.follows.has_edges(others)
        return known

    def scaling(self) -> ShareScaling:
        """How the model scales each share's rate of spread. Neutral if any edge has its own probability."""
        is_overridden = self._scaling != ShareScaling() and self.follows.has_own_hazards()
        return ShareScaling() if is_overridden else self._scaling

    def intern(self, ids: Texts) -> Ints:
        """The user number of each id. A new id is given one."""
        users = self.names.find(ids)
        if len(missing := np.flatnonzero(users == UNKNOWN)):
            self._unshare_names()
            encoded = ids.take(missing).dictionary_encode()
            new = self.names.add(encoded.dictionary)
            users[missing] = new[encoded.indices.to_numpy()]
            self._grow(len(self.names))
            self.erased[new] = self.erasures.dates_of(encoded.dictionary) != NEVER
            if self._guards_everyone:
                self._guard(new[~self.erased[new]])
        return users

    def unknown_users(self) -> Ints:
        users = self.names.numbers()
        return users[~self.is_known(users)]

    def release(self, users: Ints) -> None:
        """Free the numbers and slots of unknown users whom nothing else refers to."""
        slots = self.slot_of[users]
        self._free_slots = np.concatenate([self._free_slots, slots[slots != NO_SLOT]])
        self.guarded[users], self.choice[users], self.slot_of[users] = False, NO_CHOICE, NO_SLOT
        self.erased[users] = False
        self.follows.release(users, self.names)
        self.names.release(users)

    def slots(self, users: Ints) -> Ints:
        """Each user's slot, made now if they have none; `NO_SLOT` if they belong to another shard."""
        if len(new := users[self.slot_of[users] == NO_SLOT]):
            index, count = self.shard
            new = distinct(new)
            new = new[shard_of(self.names.texts(new), count) == index]
            reused, self._free_slots = self._free_slots[: len(new)], self._free_slots[len(new) :]
            first, self.slot_count = self.slot_count, self.slot_count + len(new) - len(reused)
            self.slot_of[new] = np.concatenate([reused, np.arange(first, self.slot_count)])
            self.user_of = with_room(self.user_of, self.slot_count)
            self.user_of[self.slot_of[new]] = new
        return self.slot_of[users]

    def existing_slots(self, users: Ints) -> Ints:
        """The slots of those users who have one."""
        slots = self.slot_of[users]
        return slots.compress(slots != NO_SLOT)

    def slots_if_guarded(self, users: Ints) -> Ints:
        return np.where(self.guarded[users], self.slot_of[users], np.int32(NO_SLOT))

    def make_editable(self) -> None:
        """Copy the shared graph, with room to grow, so that the first new user or follow need not wait."""
        self._unshare_names()
        self._grow(len(self.names) + 1)
        for adjacency in (self.audience, self.follows.followers, self.follows.followees):
            adjacency.reserve(NO_INTS)

    def prepare(self, users: Ints, followees: Ints, hazards: Floats, guarding: Ints = NO_INTS) -> Floats:
        """Reserve room for these follows, and for guarding the users `guarding`. Returns the edge weights."""
        _, places = self.follows.followees.entries(guarding[self.slot_of[guarding] != NO_SLOT])
        followed = np.append(
            followees[self.slot_of[users] != NO_SLOT], self.follows.followees.rows.target[places]
        )
        self.audience.reserve(followed)
        self._mark_followed(followed)
        return self.follows.prepare(users, followees, hazards)

    def set_edges(self, users: Ints, followees: Ints, hazards: Floats, present: Bools) -> None:
        """Add the distinct edges that are `present`, and remove the rest. Finds no exposures."""
        follows, slots = self.follows, self.slots_if_guarded(users)
        hazards = self.prepare(users[present], followees[present], hazards[present])
        follows.followers.put_all(followees[present], users[present], hazards)
        follows.followees.put_all(users[present], followees[present])
        follows.followers.remove_all(followees[~present], users[~present])
        follows.followees.remove_all(users[~present], followees[~present])
        self._set_audience(followees, slots, present)
        follows.edited(users, followees, self.names)

    def set_choices(self, users: Ints, choices: NDArray[np.int8]) -> None:
        """Give distinct users these choices, and derive whether they are guarded. Finds no exposures."""
        self.choice[users], self.erased[users] = choices, False
        users, choices = users[choices != NO_CHOICE], choices[choices != NO_CHOICE]
        self._set_guarded(users, (choices == OPTED_IN) & ~self.is_held_out(users))

    def mark_erased(self, users: Ints) -> None:
        self.choice[users], self.erased[users] = NO_CHOICE, True
        self._set_guarded(users, np.zeros(len(users), np.bool_))

    def is_held_out(self, users: Ints) -> Bools:
        return held_out(self.names.texts(users), self._holdout)

    def _set_guarded(self, users: Ints, guarded: Bools) -> None:
        changed: Ints = users[self.guarded[users] != guarded]
        self.guarded[users] = guarded
        mine = changed[self.slots(changed) != NO_SLOT]
        followers, places = self.follows.followees.entries(mine)
        followees = self.follows.followees.rows.target[places]
        self._set_audience(followees, self.slot_of[followers], self.guarded[followers])

    def _unshare_names(self) -> None:
        if self.names is self.graph.names:
            self.names = self.names.copy()

    def _grow(self, count: int) -> None:
        self.guarded, self.choice = with_room(self.guarded, count), with_room(self.choice, count)
        self.slot_of, self.erased = with_room(self.slot_of, count, NO_SLOT), with_room(self.erased, count)
        self.has_local_follower = with_room(self.has_local_follower, count // 8 + 1)
        self.follows.grow(count)
        self.audience.grow(count)

    def _guard(self, newcomers: Ints) -> None:
        newcomers = newcomers[~self.is_held_out(newcomers)]
        self.guarded[newcomers] = True
        self.slots(newcomers)

    def _set_audience(self, followees: Ints, slots: Ints, present: Bools) -> None:
        joining, leaving = (slots != NO_SLOT) & present, (slots != NO_SLOT) & ~present
        self.audience.put_all(followees[joining], slots[joining])
        self.audience.remove_all(followees[leaving], slots[leaving])
        self._mark_followed(followees[joining])

    def _mark_followed(self, users: Ints) -> None:
        np.bitwise_or.at(self.has_local_follower, users >> 3, (1 << (users & 7)).astype(np.uint8))
