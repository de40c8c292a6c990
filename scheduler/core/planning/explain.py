"""Why a user gets what they get: their load, their pending claims and the plan for them."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from scheduler.core.arrays import texts
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER

if TYPE_CHECKING:
    from scheduler.core.planning.planner import Planner


@dataclass(frozen=True)
class PendingClaim:
    claim: str
    risk: float
    expected_exposure: int
    #: When it goes out if nothing has happened since the last closed tick, or does. None if it never does.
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
        from scheduler.core.planning.forecast import Forecast  # It imports numba, which is slow.

        yield from planner.renew(int(slots[0]))
        forecast = Forecast(ledger, planner, settings, slots)
        now = forecast.estimates(forecast.tick, 0.0)
        planned = yield from forecast.plan()
        pending = [
            PendingClaim(
                forecast.claims[place].name, risk, (forecast.tick + wait) * settings.tick, planned.get(place)
            )
            for place, risk, wait in zip(
                now.claim.tolist(), now.risk.tolist(), now.wait.tolist(), strict=True
            )
        ]
    last = int(ledger.loads.last[slots[0]])
    load = float(ledger.loads.at(slots, ledger.clock).load[0])
    return Explanation(name, load, None if last == NEVER else last, pending)
