"""After a pause, spreads out the scheduled prebunks that fell due in it, or all would be pushed at once.

A claim's *ramp* is a period that starts at its resume. Each user has a point in it, by a hash of their id and
the claim's name, before which the policy is not shown that claim for them.
"""

from collections.abc import Sequence

import numpy as np

from scheduler.core.arrays import texts
from scheduler.core.ledger.claims import Claim
from scheduler.core.network.ids import hashes
from scheduler.core.network.live_graph import LiveGraph
from scheduler.core.planning.estimates import Estimates


class Ramps:
    def __init__(self, network: LiveGraph, claims: Sequence[Claim | None], now: int) -> None:
        """`claims` is by claim number."""
        self._network = network
        self._hashes = hashes(texts(claim.name if claim else "" for claim in claims))
        #: By claim number, the part of its ramp that has passed.
        self._passed = np.array([(now - c.resumed_at) / c.ramp if c and c.ramp else 1.0 for c in claims])

    def ready(self, estimates: Estimates) -> Estimates:
        """Only the pairs whose point has been reached."""
        network, slots, claims = self._network, estimates.slot_of_pairs(), estimates.claim
        of_user = hashes(network.names.texts(network.user_of[estimates.slots])).repeat(
            np.diff(estimates.indptr)
        )
        kept = (of_user + self._hashes[claims]) / 2**32 <= self._passed[claims]
        return Estimates.of(slots[kept], claims[kept], estimates.risk[kept], estimates.wait[kept])
