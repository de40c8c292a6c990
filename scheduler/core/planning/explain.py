"""Why a user gets what they get: their load, their pending claims and the plan for them."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from scheduler.core.arrays import texts
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.loads import Loads
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.planning import spacing_lp
from scheduler.core.planning.estimates import Estimates
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER

if TYPE_CHECKING:
    from scheduler.core.planning.planner import Planner

#: Bounds the work of one explanation.
_TICKS_PLANNED = 1024


@dataclass(frozen=True)
class PendingClaim:
    claim: str
    risk: float
    expected_exposure: int
    #: When it goes out if the estimates come true. None if it is left until an exposure or more news.
    planned: int | None


@dataclass(frozen=True)
class Explanation:
    user: str
    load: float
    last_delivery: int | None
    #: Soonest first, as of the last closed tick.
    pending: list[PendingClaim]


def explain(
    ledger: Ledger, planner: "Planner | None", settings: Settings, name: str
) -> Generator[None, None, Explanation | None]:
    """Yields between short slices, when events may be applied and ticks closed."""
    network = ledger.network
    users = network.names.find(texts([name]))
    if (
        users[0] == UNKNOWN
        or not network.is_known(users)[0]
        or (slots := network.listening(users))[0] == NO_SLOT
    ):
        return None
    pending: list[PendingClaim] = []
    if planner:
        for estimates in planner.estimates(int(slots[0])):
            if estimates is None:
                yield
            elif len(estimates.slots):
                pending = yield from _pending(ledger, planner, settings, estimates, planner.tick)
    last = int(ledger.loads.last[slots[0]])
    load = float(ledger.loads.at(slots, ledger.clock).load[0])
    return Explanation(name, load, None if last == NEVER else last, pending)


def _pending(
    ledger: Ledger, planner: "Planner", settings: Settings, estimates: Estimates, tick: int
) -> Generator[None, None, list[PendingClaim]]:
    claims = {
        pair: claim
        for pair, number in enumerate(estimates.claim.tolist())
        if (claim := planner.pending.claims[number])
        and not claim.forgotten
        and int(estimates.slots[0]) not in claim.settled.bitmap
    }
    likely = [pair for pair in claims if estimates.risk[pair] >= np.float32(settings.min_risk)]
    planned = (yield from _plan(ledger.loads, planner, settings, estimates, likely, tick)) if likely else {}
    return [
        PendingClaim(
            claim.name,
            float(estimates.risk[pair]),
            (tick + int(estimates.wait[pair])) * settings.tick,
            planned.get(pair),
        )
        for pair, claim in claims.items()
    ]


def _plan(
    loads: Loads, planner: "Planner", settings: Settings, estimates: Estimates, pairs: list[int], tick: int
) -> Generator[None, None, dict[int, int]]:
    """Run the policy forward on a copy of the user's load, with each wait counting down."""
    own, only = Loads(settings), np.zeros(1, np.int32)
    own.last, own.load, own.peak = (
        loads.last[estimates.slots],
        loads.load[estimates.slots],
        loads.peak[estimates.slots],
    )
    left, planned = np.array(pairs), {}
    for ahead in range(1, _TICKS_PLANNED + 1):
        now = (tick + ahead) * settings.tick
        wait = np.maximum(estimates.wait[left] - ahead, 1)
        future = Estimates(
            only, np.array([0, len(left)], np.int32), estimates.claim[left], estimates.risk[left], wait
        )
        due = planner.choose(future, own.at(only, now), settings, spacing_lp.closed_form).due
        planned.update(dict.fromkeys(left[due].tolist(), now))
        own.add(only.repeat(due.sum()), np.full(due.sum(), now))
        if not len(left := left[~due & (wait > 1)]):
            break
        yield
    return planned
