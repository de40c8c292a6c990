"""Hides from a policy the pairs that would get no push, so that it plans the others in their place.

A *pair* is a user and a pending claim. Every user keeps at least one. A *slot* is a guarded user's index.
"""

import numpy as np

from scheduler.core.arrays import Doubles
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.priorities import priorities
from scheduler.core.planning.estimates import Estimates
from scheduler.core.planning.waking_hours import Window


def keep_last_push(estimates: Estimates, window: Window, harms: Doubles) -> tuple[Estimates, Window]:
    """Leave each user's last push of the day to their most harmful claims. `harms` is by claim."""
    firsts, counts, harm = estimates.indptr[:-1], np.diff(estimates.indptr), harms[estimates.claim]
    is_lesser = harm < np.repeat(np.maximum.reduceat(harm, firsts), counts)
    spare = np.where(np.logical_or.reduceat(is_lesser, firsts), np.maximum(window.left - 1, 1), window.left)
    shown = estimates.only(~is_lesser | np.repeat(window.left > 1, counts))
    return shown, window._replace(quota=np.minimum(window.quota, spare))


def above_price(ledger: Ledger, estimates: Estimates, harms: Doubles, price: float) -> Estimates:
    """Drop the pairs whose priority is under `--max-rate`'s price, for users who have one that is not."""
    risk = estimates.risk.astype(np.float64)
    passes = priorities(ledger, estimates.slot_of_pairs(), harms[estimates.claim], risk) >= price
    has_any = np.logical_or.reduceat(passes, estimates.indptr[:-1])
    return estimates.only(passes | ~np.repeat(has_any, np.diff(estimates.indptr)))
