"""What a push is worth, and whether a more harmful claim needs the user's last push of the day.

    priority = harm * risk of exposure * value
    value    = (1 + the user's followers) * sqrt(1 + the active claims that the user has shared)

The first factor of the value is whom the user's share would reach. The second stands for how readily they
share. A *slot* is a guarded user's index.
"""

from collections.abc import Sequence

import numpy as np

from scheduler.core.arrays import Bools, Doubles, Ints, Longs, ranges, stable_argsort
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.user_sets import to_bitmap, to_numbers

_LOWEST, _HIGHEST = 1e-100, 1e100


def priorities(
    ledger: Ledger, slots: Ints, harm: Doubles, risk: Doubles, later: Sequence[Longs | int] = (0, 0)
) -> Doubles:
    """`later` has the followers and the shares that each user has gained since the moment in question."""
    users = ledger.network.user_of[slots]
    followers = ledger.network.follows.followers.lengths(users) - later[0]
    shares = ledger.claims.shared_by.lengths(users) - later[1]
    worth: Doubles = harm.clip(max=_HIGHEST) * (risk * (1.0 + followers) * np.sqrt(1.0 + shares))
    return worth.clip(min=_LOWEST)


def is_outranked(ledger: Ledger, slots: Ints, harm: Doubles) -> Bools:
    """Whether a more harmful claim was likely to expose each user at the last tick, and is still pending."""
    gravest, wanted, order = np.zeros(len(slots)), to_bitmap(slots), stable_argsort(slots)
    ordered = slots[order]
    for claim in ledger.claims:
        if claim.likely.bitmap.intersect(wanted) and not ledger.claims.is_stopped(claim):
            pending = to_numbers((claim.likely.bitmap & wanted) - claim.settled.bitmap)
            first = ordered.searchsorted(pending)
            rows = order[ranges(first, ordered.searchsorted(pending, "right") - first)]
            gravest[rows] = np.maximum(gravest[rows], ledger.harm(claim.name))
    return gravest > harm
