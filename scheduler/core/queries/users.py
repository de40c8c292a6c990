"""All that an engine holds about one id, whether it is guarded or not."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from scheduler.core.arrays import Ints, batches, texts
from scheduler.core.deliveries import Deliveries
from scheduler.core.ledger.claims import Claim
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.network.adjacency import ABSENT, Adjacency
from scheduler.core.network.holdout import held_out
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.live_graph import NO_CHOICE, NO_SLOT, OPTED_IN, OPTED_OUT, UNCERTAIN
from scheduler.core.queries.unsent import unsent_rows
from scheduler.core.slices import Sliced
from scheduler.core.units import NEVER

_CHOICES = {NO_CHOICE: "none", OPTED_IN: "opted in", OPTED_OUT: "opted out", UNCERTAIN: "uncertain"}
_IDS_PER_SLICE = 2_000


class Prebunked(NamedTuple):
    claim: str
    #: `queued`: decided, and not written yet. `held`: waits for a resume. `uncertain`: an older release did
    #: not record whether the user had the prebunk before they shared the claim.
    state: Literal["sent", "queued", "held", "uncertain"]


@dataclass
class UserFacts:
    """A time is `NEVER` if there is none. Only the user's own shard knows the fields from `prebunks` on."""

    user: str
    #: An erased id is held as a hash with this date, and nothing else is.
    erased_at: int
    known: bool = False
    guarded: bool = False
    held_out: bool = False
    choice: str = "none"
    opted_in_at: int = NEVER
    opted_out_at: int = NEVER
    time_zone: str | None = None
    language: str | None = None
    #: Each claim that the user shared, and when.
    shares: list[tuple[str, int]] = field(default_factory=list)
    follows: list[str] = field(default_factory=list)
    followers: list[str] = field(default_factory=list)
    #: The follows that an event ended, and that are remembered because a graph file has listed them.
    unfollowed: list[str] = field(default_factory=list)
    follow_count: int = 0
    follower_count: int = 0
    prebunks: list[Prebunked] = field(default_factory=list)
    load: float = 0.0
    peak_load: float = 0.0
    last_delivery: int = NEVER
    #: The pushes that count against `--daily-cap`, on the user's own today and yesterday, if any has.
    pushes_today: int | None = None
    pushes_yesterday: int | None = None


def user_facts(
    ledger: Ledger, name: str, unsent: Callable[[], list[Deliveries]], most: int
) -> Sliced[UserFacts]:
    """`most` bounds each list of follows. `unsent()` gives the deliveries that wait to be written."""
    network, profiles, ids = ledger.network, ledger.profiles, texts([name])
    facts, users = UserFacts(name, int(network.erasures.dates_of(ids)[0])), network.names.find(ids)
    if (user := int(users[0])) == UNKNOWN or facts.erased_at != NEVER:
        return facts
    facts.known, facts.guarded = True, bool(network.guarded[user])
    facts.held_out = bool(held_out(ids, ledger.settings.holdout)[0])
    facts.choice = _CHOICES[int(network.choice[user])]
    facts.opted_in_at, facts.opted_out_at = (int(dates[0]) for dates in profiles.choice_dates(users))
    facts.time_zone, facts.language = profiles.zones.own(users), profiles.languages.own(users)
    follows, shared = network.follows, [ledger.claims.by_number[n] for n in ledger.claims.shared_by[user]]
    facts.follow_count, facts.follower_count = len(follows.followees[user]), len(follows.followers[user])
    if (slots := network.slot_of[users])[0] != NO_SLOT:
        _add_counts(ledger, facts, users, slots)
        facts.prebunks = yield from _prebunks(ledger, name, int(slots[0]), unsent())
    for claim in filter(None, shared):
        if len(places := np.flatnonzero(np.frombuffer(claim.sharers, np.int32) == user)):
            facts.shares.append((claim.name, claim.posted[places[0]]))
        yield
    facts.unfollowed = (yield from _unfollowed(ledger, user))[:most]
    facts.follows = yield from _neighbours(ledger, follows.followees, user, most)
    facts.followers = yield from _neighbours(ledger, follows.followers, user, most)
    if network.names.number(name) != user or network.erased[user]:  # Forgotten or erased meanwhile.
        return (yield from user_facts(ledger, name, unsent, most))
    return facts


def _add_counts(ledger: Ledger, facts: UserFacts, users: Ints, slots: Ints) -> None:
    if (last := int(ledger.loads.last[slots[0]])) != NEVER:
        load, peak, _ = ledger.loads.at(slots, ledger.clock)
        facts.last_delivery = last
        facts.load, facts.peak_load = round(float(load[0]), 4), round(float(peak[0]), 4)
    if ledger.interruptions.counts.has_count(slots)[0]:
        days, _ = ledger.profiles.zones.local(users, np.array([ledger.clock]))
        today, yesterday = ledger.interruptions.counts.at(slots, days)
        facts.pushes_today, facts.pushes_yesterday = int(today[0]), int(yesterday[0])


def _prebunks(ledger: Ledger, name: str, slot: int, unsent: list[Deliveries]) -> Sliced[list[Prebunked]]:
    queued: set[str] = set()
    for part, rows in unsent_rows(unsent):
        subjects = rows["subject"][rows["user"] == part.names.number(name)]
        queued.update(part.subjects[subject].claim for subject in subjects)
        yield
    found = []
    for claims in batches(ledger.claims.by_number, ledger.settings.limits.claims_per_slice):
        for claim in filter(None, claims):
            if slot in claim.settled.bitmap and slot not in claim.shared_first.bitmap:
                found.append(_sent(claim, slot, queued))
            elif slot in claim.held.bitmap:
                found.append(Prebunked(claim.name, "held"))
        yield
    return found


def _sent(claim: Claim, slot: int, queued: set[str]) -> Prebunked:
    if claim.name in queued:
        return Prebunked(claim.name, "queued")
    return Prebunked(claim.name, "uncertain" if slot in claim.uncertain.bitmap else "sent")


def _unfollowed(ledger: Ledger, user: int) -> Sliced[list[str]]:
    follows, found = ledger.network.follows, list[str]()
    with_pins = np.flatnonzero(follows.pinned.lengths(slice(None)) > 0).astype(np.int32)
    for followees in batches(with_pins, _IDS_PER_SLICE):
        yield
        own = np.full(len(followees), user, np.int32)
        ended = follows.is_pinned(own, followees) & (follows.followers.places(followees, own) == ABSENT)
        found += ledger.network.names.strings(followees[ended])
    return found


def _neighbours(ledger: Ledger, edges: Adjacency, user: int, most: int) -> Sliced[list[str]]:
    found, last = list[str](), -1
    while len(found) < most:
        row = edges[user]
        first = int(row.searchsorted(np.int32(last), "right"))
        if not len(part := row[first : first + min(_IDS_PER_SLICE, most - len(found))]):
            break
        found += ledger.network.names.strings(part)
        last = int(part[-1])
        yield
    return found
