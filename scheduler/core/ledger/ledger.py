"""The facts that an engine knows. Every write goes through here, so none can miss the next checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Ints, Longs
from scheduler.core.deliveries import Deliveries, Subject
from scheduler.core.events import Change, Content, Follow, Guard, Prebunk, Retract, Unfollow, Unguard
from scheduler.core.ledger.claims import Claim, Claims
from scheduler.core.ledger.loads import Loads
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_SLOT, LiveGraph
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER


@dataclass
class ClaimWrites:
    """What one claim gained. Sharers come with their tick."""

    sharers: list[tuple[Ints, int]] = field(default_factory=list)
    strangers: dict[str, int] = field(default_factory=dict)
    settled: list[Ints] = field(default_factory=list)


@dataclass
class UnsavedWrites:
    """What was written since the last checkpoint."""

    #: The network had this many users then.
    user_count: int
    changes: list[Change] = field(default_factory=list)
    forgotten: list[str] = field(default_factory=list)
    claims: dict[Claim, ClaimWrites] = field(default_factory=dict)
    loaded: list[Ints] = field(default_factory=list)

    def of(self, claim: Claim) -> ClaimWrites:
        if claim not in self.claims:
            self.claims[claim] = ClaimWrites()
        return self.claims[claim]


class Ledger:
    def __init__(self, network: LiveGraph, settings: Settings, catalogue: Mapping[str, Content]) -> None:
        self.network = network
        self.claims = Claims(settings.claim_ttl)
        self.loads = Loads(settings)
        self.loads.grow(network.slot_count)
        self.retracted: set[str] = set()
        self._catalogue = catalogue
        self.contents: dict[str, Content] = {}
        #: The latest change to each edge, user, retraction and content: all that a restart needs of them.
        self.changes: dict[tuple[str, ...], Change] = {}
        #: As in `SavedLedger`.
        self.clock = self.closed = self.rewired = NEVER
        self.unsaved: UnsavedWrites | None = None
        #: The claims written to since the last tick. A dict, because a set has no order.
        self.touched: dict[Claim, None] = {}

    def subject(self, claim: Claim) -> Subject:
        return Subject(
            claim.name, claim.born, self.contents.get(claim.name) or self._catalogue.get(claim.name)
        )

    def renew(self, claim: Claim, now: int) -> None:
        claim.last_shared = now
        if self.unsaved:
            self.unsaved.of(claim)

    def add_sharers(self, claim: Claim, users: Ints, tick: int) -> Bools:
        """Returns which of these shares were the user's first of the claim."""
        first = self.claims.add_sharers(claim, users, tick)
        self.touched[claim] = None
        if self.unsaved:
            self.unsaved.of(claim).sharers.append((users[first], tick))
        return first

    def add_strangers(self, claim: Claim, names: list[str], tick: int) -> None:
        new = {name: tick for name in names if name not in claim.strangers}
        claim.strangers.update(new)
        if self.unsaved:
            self.unsaved.of(claim).strangers.update(new)

    def settle(self, claim: Claim, slots: Ints) -> Bools:
        """Returns which slots were not settled before their turn. This is what makes a prebunk go once."""
        new = claim.settled.add(slots)
        self.touched[claim] = None
        if self.unsaved:
            self.unsaved.of(claim).settled.append(slots[new])
        return new

    def send(self, subjects: list[Subject], rows: NDArray[Any], slots: Ints, times: Longs) -> Deliveries:
        """Address `rows` to slots that have just been settled, and add to their loads at `times`."""
        rows["user"] = self.network.user_of[slots]
        self.loads.add(slots, times)
        if self.unsaved:
            self.unsaved.loaded.append(slots)
        return Deliveries(self.network.names, subjects, rows)

    def forget(self, claim: Claim) -> None:
        self.claims.forget(claim)
        self.touched[claim] = None
        if self.unsaved:
            self.unsaved.claims.pop(claim, None)
            self.unsaved.forgotten.append(claim.name)

    def user(self, name: str) -> int:
        """A user's number. One who is new joins the network, and the shares they made before that count."""
        user = self.network.names.number(name)
        if user == UNKNOWN:
            user = self.network.admit(name)
            self.loads.grow(self.network.slot_count)
            for claim in self.claims:
                if name in claim.strangers:
                    self.add_sharers(claim, np.array([user], np.int32), claim.strangers.pop(name))
                    if self.network.slot_of[user] != NO_SLOT:
                        self.settle(claim, self.network.slot_of[[user]])
        return user

    def change(self, change: Change, tick: int) -> bool:
        """Returns whether the network is different for it."""
        network, user_count, rewired = self.network, len(self.network.names), False
        key: tuple[str, ...]
        match change:
            case Follow(user, followee, _, probability):
                key = ("edge", user, followee)
                rewired = network.follow(self.user(user), self.user(followee), probability)
            case Unfollow(user, followee):
                key = ("edge", user, followee)
                ends = network.names.number(user), network.names.number(followee)
                rewired = UNKNOWN not in ends and network.unfollow(*ends)
            case Guard(user) | Unguard(user):
                key = ("guard", user)
                rewired = network.set_guarded(self.user(user), isinstance(change, Guard))
                self.loads.grow(network.slot_count)
            case Retract(name):
                key = ("retract", name)
                self.retracted.add(name)
                if claim := self.claims.get(name):
                    self.forget(claim)
            case Prebunk(name, content):
                key = ("content", name)
                self.contents[name] = content
        self.changes[key] = change
        if self.unsaved:
            self.unsaved.changes.append(change)
        rewired |= len(network.names) > user_count
        if rewired and tick > self.rewired:
            self.rewired = tick
            self.touched.update(dict.fromkeys(self.claims))
        return rewired
