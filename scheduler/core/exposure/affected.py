"""Finds the guarded users whom each event brings near a sharer, on the graph as it is at that event.

One compiled loop goes through a batch in order. It edits the graph and who is guarded, and lists whom a
share, a follow or a guard brings within `hops` of a sharer. A *slot* is the index of a user whom this shard
guards; an *audience* is the slots of a user's followers. *Downstream* is towards followers, as claims spread.
"""

from typing import Any, NamedTuple

import numpy as np

from scheduler.core.arrays import (
    Bools,
    Bytes,
    Floats,
    IntList,
    Ints,
    Longs,
    as_array,
    distinct,
    inner,
    kernel,
    new_list,
)
from scheduler.core.events import FOLLOW, GUARD, KINDS, SHARE, UNFOLLOW, UNGUARD
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.adjacency import ABSENT, Rows, put, remove
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.network.reach import Reach, clear, walk

#: An internal kind of event: a stored share is applied again, after a restore or a pause.
REAPPLY = len(KINDS)
#: A user's distance from a sharer: 0 hops, 1 hop, or more.
SELF, FOLLOWER, FURTHER = 0, 1, 2

_NO_WEIGHT: Any = np.float32(0)


class NumberedEvents(NamedTuple):
    """Events with ids as integers. `hazards` are edge weights.

    `objects` has a share's claim, a follow's followee, and for any other event its user again.
    """

    kinds: Bytes
    users: Ints
    objects: Ints
    hazards: Floats

    @classmethod
    def of_kind(cls, kind: int, users: Ints, objects: Ints) -> "NumberedEvents":
        return cls(np.full(len(users), kind, np.uint8), users, objects, np.zeros(len(users), np.float32))


class Affected(NamedTuple):
    #: For each event, whether it was a user's first share of a claim, or changed an edge or who is guarded.
    effective: Bools
    #: The affected slots, with repeats. One claim's slots are in event order, then nearest the sharer first.
    slots: Ints
    #: `causes[cause[i]]` is why `slots[i]` is affected. If `hops` is 1, `cause` and each audience are sorted.
    cause: Ints
    #: Four columns: the claim's number, the event's index, the sharer, and `SELF`, `FOLLOWER` or `FURTHER`.
    causes: Ints
    #: For each event: 1 if it added a share or an edge, -1 if it removed an edge, and otherwise 0.
    gains: Longs


class _Graph(NamedTuple):
    followers: Rows
    followees: Rows
    audience: Rows
    shared_by: Rows
    slot_of: Ints
    guarded: Bools


def find_affected(ledger: Ledger, reach: Reach, events: NumberedEvents, hops: int) -> Affected:
    """Apply the events to the graph and to `claims.shared_by`, and list whom they affect.

    A share whose claim is `ABSENT` is skipped.
    """
    network, follows, shared_by = ledger.network, ledger.network.follows, ledger.claims.shared_by
    kinds, users, objects, hazards = events
    is_share = (kinds == SHARE) | (kinds == REAPPLY)
    shared_by.reserve(users[kinds == SHARE])
    if not is_share.all():
        new = kinds == FOLLOW
        hazards[new] = network.prepare(
            users[new], objects[new], hazards[new], distinct(users[kinds == GUARD])
        )
    order = np.arange(len(kinds))
    if hops > 1:
        # Sort each run of shares by claim, so that one claim's searches can skip users already visited.
        order = np.argsort((2 * np.cumsum(~is_share) + is_share) << 32 | (objects + 1), kind="stable")
    followees = follows.followers if is_share.all() else follows.followees  # Shares need no reverse index.
    tables = follows.followers.rows, followees.rows, network.audience.rows, shared_by.rows
    graph = _Graph(*tables, network.slot_of, network.guarded)
    effective, slots, cause, causes, gains = _apply_in_order(graph, events, order, hops, reach.marks)
    return Affected(effective, slots, cause, causes.reshape(-1, 4), gains)


@kernel
def _apply_in_order(
    graph: _Graph, events: NumberedEvents, order: Longs, hops: int, marks: Bytes
) -> tuple[Bools, Ints, Ints, Ints, Longs]:
    """Returns the fields of `Affected`, with `causes` flat. `marks` is the searches' visited array."""
    effective, gains = np.zeros(len(order), np.bool_), np.zeros(len(order), np.int64)
    found, slots, cause, causes = new_list(), new_list(), new_list(), new_list()
    walked_for = np.int32(ABSENT)
    # Unpacked once: passing `graph` makes numba count a reference to each array, which outweighs a share.
    shared_by, audience, slot_of = graph.shared_by, graph.audience, graph.slot_of
    for event in order:
        kind, user, other = events.kinds[event], events.users[event], events.objects[event]
        is_share = kind in (SHARE, REAPPLY)
        if len(found) and (not is_share or other != walked_for):
            clear(marks, found)
        walked_for = other if is_share else np.int32(ABSENT)
        if is_share:
            if other != ABSENT:
                effective[event] = kind == REAPPLY or put(shared_by, user, other, _NO_WEIGHT)
                gains[event] = effective[event] and kind == SHARE
            affects_shard = hops > 1 or slot_of[user] != NO_SLOT or audience.start[user] < audience.end[user]
            if effective[event] and affects_shard:
                _collect_downstream(graph, other, event, user, hops, marks, found, slots, cause, causes)
            continue
        gains_sources = False
        if kind in (GUARD, UNGUARD):
            effective[event] = _set_guarded(graph, user, kind == GUARD)
            gains_sources = effective[event] and kind == GUARD
        elif kind in (FOLLOW, UNFOLLOW) and user != other:
            hazard = events.hazards[event]
            effective[event], gains_sources = _edit_edge(graph, kind == FOLLOW, user, other, hazard)
            gains[event] = int(gains_sources) if kind == FOLLOW else -int(effective[event])
        if gains_sources:
            gap = int(kind == FOLLOW)
            _collect_upstream(graph, event, user, other, gap, hops, marks, found, slots, cause, causes)
    clear(marks, found)
    return effective, as_array(slots), as_array(cause), as_array(causes), gains


@inner
def _set_guarded(graph: _Graph, user: int, guarded: bool) -> bool:
    """Add the user to their followees' audiences, or remove them. Returns whether that was a change."""
    if graph.guarded[user] == guarded:
        return False
    graph.guarded[user], slot, followees = guarded, graph.slot_of[user], graph.followees
    if slot != NO_SLOT:
        for followee in followees.target[followees.start[user] : followees.end[user]]:
            if guarded:
                put(graph.audience, followee, slot, _NO_WEIGHT)
            else:
                remove(graph.audience, followee, slot)
    return True


@inner
def _edit_edge(graph: _Graph, follows: bool, user: int, followee: int, hazard: float) -> tuple[bool, bool]:
    """Add or remove one follow. Returns whether anything changed, and whether the edge is new."""
    slot: Any = graph.slot_of[user] if graph.guarded[user] else np.int32(NO_SLOT)
    if not follows:
        remove(graph.followees, user, followee)
        remove(graph.audience, followee, slot)
        return remove(graph.followers, followee, user), False
    if slot != NO_SLOT:
        put(graph.audience, followee, slot, _NO_WEIGHT)
    return put(graph.followers, followee, user, hazard), put(graph.followees, user, followee, _NO_WEIGHT)


@inner
def _add_cause(causes: IntList, claim: int, event: int, sharer: int, distance: int) -> np.int32:
    """Append one row of four values to the flat list `causes`, and return the row's index."""
    for value in (np.int32(claim), np.int32(event), np.int32(sharer), np.int32(min(distance, FURTHER))):
        causes.append(value)
    return np.int32(len(causes) // 4 - 1)


@inner
def _collect_downstream(
    graph: _Graph,
    claim: int,
    event: int,
    sharer: int,
    hops: int,
    marks: Bytes,
    found: IntList,
    slots: IntList,
    cause: IntList,
    causes: IntList,
) -> None:
    """Append the slots of the sharer, their followers, and everyone else within `hops` downstream."""
    if graph.slot_of[sharer] != NO_SLOT:
        slots.append(graph.slot_of[sharer])
        cause.append(_add_cause(causes, claim, event, sharer, SELF))
    first, audience, row = len(found), graph.audience, np.int32(0)
    walk(graph.followers, sharer, hops - 1, marks, found)
    for place in range(first, len(found)):
        if place <= first + 1:
            row = _add_cause(causes, claim, event, sharer, FOLLOWER + place - first)
        for edge in range(audience.start[found[place]], audience.end[found[place]]):
            slots.append(audience.target[edge])
            cause.append(row)


@inner
def _collect_upstream(
    graph: _Graph,
    event: int,
    user: int,
    origin: int,
    gap: int,
    hops: int,
    marks: Bytes,
    found: IntList,
    slots: IntList,
    cause: IntList,
    causes: IntList,
) -> None:
    """Append `user`'s slot for each claim shared at or upstream of `origin`, within `hops` of `user`.

    `gap` is the hops from `user` to `origin`: 1 after a follow, which also affects the users downstream of
    `user`, and 0 when `user` has just become guarded and is the origin.
    """
    onward = gap * (hops - 1)
    walk(graph.followers, user, onward, marks, found)
    near, further = new_list(), new_list()
    for other in found:
        if graph.guarded[other] and graph.slot_of[other] != NO_SLOT:
            near.append(graph.slot_of[other])
            further.append(np.int32(onward + 1 - marks[other]))
    clear(marks, found)
    if len(near):
        walk(graph.followees, origin, hops - gap, marks, found)
    for sharer in found:
        distance, shared_by = hops + 1 - marks[sharer], graph.shared_by
        for claim in shared_by.target[shared_by.start[sharer] : shared_by.end[sharer]]:
            row = np.int32(0)
            for place, slot in enumerate(near):
                if distance + further[place] > hops:
                    break
                if place <= 1:
                    row = _add_cause(causes, claim, event, sharer, distance + further[place])
                slots.append(slot)
                cause.append(row)
    clear(marks, found)
