"""Turns the prebunks that a batch of events causes into offers of pushes.

The ledger holds the state after the whole batch. Each offer needs the state at its own event, or it would
depend on the batching, so what later events of the batch did is undone here.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from scheduler.core.arrays import Bools, Doubles, Ints, Longs
from scheduler.core.events import SHARE
from scheduler.core.exposure.affected import FOLLOWER, SELF, NumberedEvents
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.interruptions import Offers
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.priorities import is_outranked, priorities
from scheduler.core.ledger.user_sets import in_each

#: The risk of a claim that is only in reach, for the `early` policy, which makes no estimates.
_RISK_IN_REACH = 0.1

#: Some events, and their `Affected.gains`.
Batch: TypeAlias = tuple[NumberedEvents, Longs]


class Settled(NamedTuple):
    """The (user, claim) pairs that need no further prebunk after these events, in the order of the events."""

    #: Indices into a list of claims, and guarded users' indices.
    places: Ints
    slots: Ints
    events: Ints
    distance: Ints
    times: Longs


def offers_of(ledger: Ledger, claims: Sequence[Claim], pairs: Settled, batch: Batch | None) -> Offers:
    """An offer for each pair other than a sharer's own."""
    is_owed, harms = pairs.distance != SELF, ledger.harms(claims)
    places, slots, events, distance, times = Settled(*(column[is_owed] for column in pairs))
    harm, priority, outranked = harms[places], np.zeros(len(slots)), np.zeros(len(slots), np.bool_)
    if ledger.settings.max_rate:
        later = _gained_later(ledger.network.user_of[slots], events, *batch) if batch else (0, 0)
        priority = priorities(ledger, slots, harm, np.where(distance == FOLLOWER, 1.0, _RISK_IN_REACH), later)
    if ledger.ranks_by_harm:
        outranked = is_outranked(ledger, slots, harm) | _is_outranked_in_batch(claims, harms, pairs)[is_owed]
    return Offers(slots, times, events, harm, priority, outranked)


def _gained_later(users: Ints, events: Ints, batch: NumberedEvents, gains: Longs) -> list[Longs]:
    """The followers, and the shares, that each `users[i]` gained after the event `events[i]`."""
    own, is_share, results = users.astype(np.int64) << 32, batch.kinds == SHARE, []
    for whose, is_of_kind in ((batch.objects, ~is_share), (batch.users, is_share)):
        rows = np.flatnonzero(gains * is_of_kind)
        keys = np.sort(whose[rows].astype(np.int64) << 32 | rows)
        sums = np.append(0, gains[keys & 0xFFFFFFFF].cumsum())
        results.append(
            sums[keys.searchsorted(own + (1 << 32))] - sums[keys.searchsorted(own | events, "right")]
        )
    return results


def _is_outranked_in_batch(claims: Sequence[Claim], harms: Doubles, pairs: Settled) -> Bools:
    """Whether a more harmful claim that was likely for the pair's user is settled only by a later event."""
    is_likely = in_each([claim.likely for claim in claims], pairs.places, pairs.slots)
    ranks = np.unique(harms, return_inverse=True)[1][pairs.places] + 1
    # A running maximum over each user's pairs, latest first. Within one event the most harmful comes last.
    rows = np.lexsort((ranks, -pairs.events, pairs.slots))
    shift, gravest = pairs.slots[rows].astype(np.int64) << 32, np.empty_like(ranks)
    gravest[rows] = np.maximum.accumulate(shift + (ranks * is_likely)[rows]) - shift
    return np.asarray(gravest > ranks)
