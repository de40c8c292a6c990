"""The last step of a tick: the (user, claim) pairs that a policy chose become deliveries.

A *slot* is a guarded user's index. To *settle* a pair is to record that the user needs no further prebunk.
"""

from collections.abc import Iterator, Sequence
from itertools import compress, pairwise
from typing import NamedTuple, cast

import numpy as np

from scheduler.core.arrays import Doubles, Floats, Ints, distinct, stable_argsort
from scheduler.core.deliveries import ROW, Deliveries, Reason
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.interruptions import Offers
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.priorities import is_outranked, priorities
from scheduler.core.ledger.user_sets import in_each
from scheduler.core.network.ids import UNKNOWN


class DuePairs(NamedTuple):
    """The pairs to deliver, as parallel arrays, sorted by slot and then soonest exposure first."""

    slot: Ints
    #: The claim's number.
    claim: Ints
    #: The chance that the claim ever exposes the user, and an early estimate of the ticks until it does.
    risk: Floats
    wait: Ints

    def split(self, size: int) -> Iterator["DuePairs"]:
        """In parts of about `size` pairs. Each user's pairs stay together."""
        starts = distinct(self.slot.searchsorted(self.slot[::size]))
        for start, stop in pairwise([*starts.tolist(), len(self.slot)]):
            yield DuePairs._make(column[start:stop] for column in self)


def deliver_scheduled(
    ledger: Ledger, claim_of_number: Sequence[Claim | None], due: DuePairs, now: int
) -> Deliveries:
    """Prebunk the due pairs, except those that get no push, and those that an event has made needless."""
    network = ledger.network
    pairs = np.flatnonzero(network.guarded[network.user_of[due.slot]])
    pairs = pairs[stable_argsort(due.claim[pairs])]
    numbers, counts = np.unique(due.claim[pairs], return_counts=True)
    found = [claim_of_number[number] for number in numbers.tolist()]
    active = np.array(
        [claim is not None and not ledger.claims.is_stopped(claim) for claim in found], np.bool_
    )
    claims = cast(list[Claim], list(compress(found, active)))
    pairs, counts = pairs[np.repeat(active, counts)], counts[active]
    places = np.repeat(np.arange(len(claims), dtype=np.int32), counts)
    subject, priority = np.zeros(len(due.slot), np.int32), np.zeros(len(due.slot))
    subject[pairs] = places
    if ledger.interruptions.are_limited and len(pairs):
        wanted = np.zeros(len(due.slot), np.bool_)
        wanted[pairs] = ~in_each([claim.settled for claim in claims], places, due.slot[pairs])
        offers = _offers(ledger, due, ledger.harms(claims)[subject], now)
        is_granted = ledger.interruptions.grant(offers, wanted, can_wait=True)[pairs]
        pairs, places, priority = pairs[is_granted], places[is_granted], offers.priority
    new = ledger.add_to("settled", claims, places, due.slot[pairs])
    if ledger.outcomes:
        ledger.outcomes.scheduled(claims, places[new], due.slot[pairs[new]], now)

    sent = np.zeros(len(due.slot), np.bool_)
    sent[pairs] = new
    rows = np.zeros(np.count_nonzero(sent), ROW)
    rows["time"], rows["reason"], rows["subject"] = now, Reason.SCHEDULED, subject[sent]
    rows["posted"], rows["priority"] = now, priority[sent]
    rows["risk"], rows["followee"] = due.risk[sent], UNKNOWN
    rows["expected_exposure"] = now + due.wait[sent] * np.int64(ledger.settings.tick)
    return ledger.record_deliveries(claims, rows, due.slot[sent], np.full(len(rows), now))


def _offers(ledger: Ledger, due: DuePairs, harm: Doubles, now: int) -> Offers:
    slots, priority, outranked = due.slot, np.zeros(len(harm)), np.zeros(len(harm), np.bool_)
    if ledger.settings.max_rate:
        priority = priorities(ledger, slots, harm, due.risk.astype(np.float64))
    if ledger.ranks_by_harm:  # The policy allowed for this, but an exposure may have used a push since.
        outranked = is_outranked(ledger, slots, harm)
    return Offers(slots, np.full(len(slots), now), np.zeros_like(slots), harm, priority, outranked)
