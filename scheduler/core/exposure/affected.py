"""Whom each event concerns at once, on the graph as it is at that event.

One kernel goes through a run of events in order. It edits the graph for a follow or an unfollow, and notes
whom a share or a follow brings within so many hops of a sharer. So a change costs what it touches, and does
not cut the run of shares around it.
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
    inner,
    kernel,
    new_list,
)
from scheduler.core.events import FOLLOW, SHARE, UNFOLLOW
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.adjacency import ABSENT, Rows, put, remove
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.network.reach import Reach, clear, walk

#: Two more kinds of event: a user has become guarded, and an earlier share is to act again.
GUARD, REAPPLY = UNFOLLOW + 1, UNFOLLOW + 2
#: The distances from a sharer that are told apart.
SELF, FOLLOWER, FURTHER = 0, 1, 2

_NO_WEIGHT: Any = np.float32(0)


class NumberedEvents(NamedTuple):
    """Events in numbers. An object is a claim's number for a share, and the followee for an edge."""

    kinds: Bytes
    users: Ints
    objects: Ints
    hazards: Floats

    @classmethod
    def of_kind(cls, kind: int, users: Ints, objects: Ints) -> "NumberedEvents":
        return cls(np.full(len(users), kind, np.uint8), users, objects, np.zeros(len(users), np.float32))


class Affected(NamedTuple):
    #: By event: whether it was its user's first share of the claim, or changed an edge.
    effective: Bools
    #: A slot may come up many times. For one claim, they come in the order of the events, nearest first.
    slots: Ints
    #: By row of `slots`: a row of `causes`, which is a claim's number, an event, a sharer and a distance.
    #: At one hop they ascend, and so do the slots of one share's followers.
    cause: Ints
    causes: Ints


class _Graph(NamedTuple):
    followers: Rows
    followees: Rows
    audience: Rows
    shared_by: Rows
    slot_of: Ints
    guarded: Bools


def find_affected(ledger: Ledger, reach: Reach, events: NumberedEvents, hops: int) -> Affected:
    """Enters the events in the graph and in `claims.shared_by`.

    A share of the claim `ABSENT` is passed over.
    """
    network, follows, shared_by = ledger.network, ledger.network.follows, ledger.claims.shared_by
    kinds, users, objects, hazards = events
    is_share = (kinds == SHARE) | (kinds == REAPPLY)
    shared_by.reserve(users[kinds == SHARE])
    if ((kinds == FOLLOW) | (kinds == UNFOLLOW)).any():
        new = kinds == FOLLOW
        hazards[new] = network.prepare(users[new], objects[new], hazards[new])
    order = np.arange(len(kinds))
    if hops > 1:
        # Between two other events, one claim's shares go together: their walks then cover no ground twice.
        order = np.argsort((2 * np.cumsum(~is_share) + is_share) << 32 | (objects + 1), kind="stable")
    followees = follows.followers if is_share.all() else follows.followees  # Not built unless it is needed.
    graph = _Graph(
        follows.followers.rows,
        followees.rows,
        network.audience.rows,
        shared_by.rows,
        network.slot_of,
        network.guarded,
    )
    effective, slots, cause, causes = _apply_in_order(graph, events, order, hops, reach.marks)
    return Affected(effective, slots, cause, causes.reshape(-1, 4))


@kernel
def _apply_in_order(
    graph: _Graph, events: NumberedEvents, order: Longs, hops: int, marks: Bytes
) -> tuple[Bools, Ints, Ints, Ints]:
    effective = np.zeros(len(order), np.bool_)
    found, slots, cause, causes = new_list(), new_list(), new_list(), new_list()
    walked_for = np.int32(ABSENT)
    # Handing on the whole graph counts a reference to each of its arrays, which costs more than a share does.
    shared_by, audience, slot_of = graph.shared_by, graph.audience, graph.slot_of
    for event in order:
        kind, user, other = events.kinds[event], events.users[event], events.objects[event]
        is_share = kind in (SHARE, REAPPLY)
        if len(found) and (not is_share or other != walked_for):
            clear(marks, found)
        walked_for = other if is_share else np.int32(ABSENT)
        if is_share:
            effective[event] = other != ABSENT and (
                kind == REAPPLY or put(shared_by, user, other, _NO_WEIGHT)
            )
            concerns_us = hops > 1 or slot_of[user] != NO_SLOT or audience.start[user] < audience.end[user]
            if effective[event] and concerns_us:
                _note_audiences(graph, other, event, user, hops, marks, found, slots, cause, causes)
            continue
        comes_near = kind == GUARD
        if not comes_near and user != other:
            effective[event], comes_near = _edit(graph, kind == FOLLOW, user, other, events.hazards[event])
        if comes_near:
            _note_upstream(
                graph, event, user, other, int(kind == FOLLOW), hops, marks, found, slots, cause, causes
            )
    clear(marks, found)
    return effective, as_array(slots), as_array(cause), as_array(causes)


@inner
def _edit(graph: _Graph, follows: bool, user: int, followee: int, hazard: float) -> tuple[bool, bool]:
    """Returns whether anything changed, and whether the edge is new."""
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
    for value in (np.int32(claim), np.int32(event), np.int32(sharer), np.int32(min(distance, FURTHER))):
        causes.append(value)
    return np.int32(len(causes) // 4 - 1)


@inner
def _note_audiences(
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
    """The sharer, their followers, and everyone else within `hops` downstream of them."""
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
def _note_upstream(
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
    """What `origin` and those upstream of them have shared now reaches `user`, who is `gap` hops from them.

    Over a new edge it goes on to those downstream of the user.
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
