"""Queries of an engine, for metrics, explanations and replays. No query changes a delivery.

A *slot* is the index of a user whom this shard guards. A claim is *pending* for a user who is within
`horizon` follow-hops of a sharer, and has neither shared it nor had its prebunk.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING

from scheduler.core.arrays import Ints, Texts, texts
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Content
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.loads import LoadSummary
from scheduler.core.ledger.outcomes import Outcomes
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_SLOT
from scheduler.core.planning.estimates import Estimates
from scheduler.core.queries.claims import ClaimQueries
from scheduler.core.queries.users import UserFacts, user_facts
from scheduler.core.slices import Sliced, finish
from scheduler.core.units import NEVER

if TYPE_CHECKING:
    from scheduler.core.planning.planner import Planner


@dataclass(frozen=True)
class PendingClaim:
    claim: str
    risk: float
    expected_exposure: int
    #: When the prebunk would be sent if no event came after the last closed tick. None if never.
    planned: int | None


@dataclass(frozen=True)
class Explanation:
    user: str
    #: The user's recent prebunks: +1 for each, multiplied by `beta` every tick.
    load: float
    last_delivery: int | None
    #: The pending claims as of the last closed tick, soonest exposure first.
    pending: list[PendingClaim]


class EngineView:
    def __init__(self, ledger: Ledger, planner: "Planner | None") -> None:
        self._ledger, self._network, self._planner = ledger, ledger.network, planner
        self.claims = ClaimQueries(ledger, planner.pending.count_for if planner else None)

    @property
    def contents(self) -> Mapping[str, Content]:
        """Maps a claim's name to what its `prebunk` events have said, without the catalogue's part."""
        return {name: note.content for name, note in self._ledger.notes.items() if note.content}

    def present_contents(self, claim: str) -> list[Content]:
        """The claim's words in every language, from the catalogue and the events, as they are delivered."""
        return self._ledger.wording.contents(claim)

    def known_claims(self) -> list[str]:
        """The names of the claims that have a `status`, those being shared first."""
        return list(chain.from_iterable(self.claims.names_in_slices()))

    def harm(self, claim: str) -> float:
        return self._ledger.harm(claim)

    @property
    def language_fallbacks(self) -> Mapping[str, int]:
        """Deliveries that were decided in another language than their user's, by the kind of fallback."""
        return self._ledger.wording.fallbacks

    @property
    def id_count(self) -> int:
        return self._network.names.in_use

    @property
    def active_claims(self) -> int:
        return self._ledger.claims.active_count

    @property
    def pauses(self) -> Mapping[str, int]:
        """By the name of a paused claim, or `ALL_CLAIMS`: the date of the pause."""
        return self._ledger.claims.pauses

    @property
    def ramps_end(self) -> int:
        """Until then, scheduled prebunks are being spread out after a pause."""
        return self._ledger.claims.ramps_end

    @property
    def pending_pairs(self) -> int:
        """The number of (user, pending claim) pairs at the last tick. 0 if the policy schedules nothing."""
        return self._planner.pending.pair_count if self._planner else 0

    @property
    def settled_pairs(self) -> int:
        """The number of (user, active claim) pairs where the user shared the claim or had its prebunk."""
        return sum(len(claim.settled) for claim in self._ledger.claims)

    @property
    def outcomes(self) -> Outcomes | None:
        """Whether exposures followed the scheduled prebunks. None unless the engine tracks outcomes."""
        return self._ledger.outcomes

    def load_summary(self) -> LoadSummary:
        return self._ledger.loads.summary(self._network.guarded_slots(), self._ledger.clock)

    def is_active(self, claim: str, at: int) -> bool:
        """Whether the claim is known, and will not have expired by the time `at`."""
        found = self._ledger.claims.get(claim)
        return found is not None and at - found.last_shared <= self._ledger.settings.claim_ttl

    def estimates(self) -> Iterator[Estimates]:
        """The last tick's estimates for pending claims. They index into `slot_names` and `claim_names`."""
        return filter(None, self._planner.estimates() if self._planner else ())

    def slot_names(self) -> Texts:
        return self._network.names.texts(self._network.user_of[: self._network.slot_count])

    def claim_names(self) -> list[str | None]:
        claims = self._planner.pending.claims if self._planner else []
        return [claim.name if claim else None for claim in claims]

    def user(self, user: str, unsent: Callable[[], list[Deliveries]], most: int) -> Sliced[UserFacts]:
        return user_facts(self._ledger, user, unsent, most)

    def explain(self, user: str) -> Explanation | None:
        """The user's load and plan, or None unless this engine guards them."""
        return finish(self.explain_in_slices(user))

    def explain_in_slices(self, user: str) -> Sliced[Explanation | None]:
        """Like `explain`, but yields after each short slice of work so that the caller can use the engine."""
        ledger, network = self._ledger, self._network
        users = network.names.find(texts([user]))
        if users[0] == UNKNOWN or not network.is_known(users)[0]:
            return None
        if (slots := network.slots_if_guarded(users))[0] == NO_SLOT:
            return None
        pending = (yield from self._pending_claims(self._planner, slots)) if self._planner else []
        last, load = int(ledger.loads.last[slots[0]]), float(ledger.loads.at(slots, ledger.clock).load[0])
        return Explanation(user, load, None if last == NEVER else last, pending)

    def _pending_claims(self, planner: "Planner", slots: Ints) -> Sliced[list[PendingClaim]]:
        from scheduler.core.planning.forecast import Forecast  # It imports numba, which is slow.

        yield from planner.rebuild_outdated(int(slots[0]))
        numbers = yield from planner.pending.columns_with(int(slots[0]))
        forecast, tick = Forecast(self._ledger, planner, slots, numbers), self._ledger.settings.tick
        now = forecast.estimates(forecast.tick, 0.0)
        planned = yield from forecast.plan()
        pairs = zip(now.claim.tolist(), now.risk.tolist(), now.wait.tolist(), strict=True)
        return [
            PendingClaim(forecast.claims[place].name, risk, (forecast.tick + wait) * tick, planned.get(place))
            for place, risk, wait in pairs
        ]
