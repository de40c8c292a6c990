"""The active claims: who shared each, who is owed nothing more for it, and when it is forgotten."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from scheduler.core.arrays import Bools, Ints, Longs, with_room
from scheduler.core.ledger.user_sets import UserSet


@dataclass(eq=False, slots=True)
class Claim:
    name: str
    #: The date of its first share, which is part of its deliveries' ids; and when its latest took effect.
    born: int
    last_shared: int
    #: Lower is older. Ties between claims go to the older.
    serial: int
    #: The id of the user who shared it first.
    origin: str
    sharers: UserSet = field(default_factory=UserSet)
    #: The same users, by the number of the tick in which they first shared.
    by_tick: dict[int, "array[int]"] = field(default_factory=dict)
    #: Sharers who are not in the network, with that tick. A later follow may bring them in.
    strangers: dict[str, int] = field(default_factory=dict)
    #: The slots that were prebunked or shared the claim themselves.
    settled: UserSet = field(default_factory=UserSet)
    forgotten: bool = False

    def shared_in(self, ticks: Sequence[int]) -> tuple[Ints, Longs]:
        """The users who first shared in one of these ticks, ascending, and the tick of each."""
        runs = [self.by_tick[tick] for tick in ticks]
        users = np.frombuffer(b"".join(runs), np.int32)
        order = np.argsort(users)
        return users[order], np.repeat(np.array(ticks, np.int64), [len(run) for run in runs])[order]


class Claims:
    """Iterates oldest first."""

    def __init__(self, ttl: int) -> None:
        self._ttl = ttl
        self._active: dict[str, Claim] = {}
        self._started = 0
        #: By user, how many active claims they shared. It spares most follows a search of every claim,
        #: and is not kept until the first of them.
        self._share_counts: Ints | None = None
        #: No claim expires before this.
        self.next_expiry: int | None = None

    def __len__(self) -> int:
        return len(self._active)

    def __iter__(self) -> Iterator[Claim]:
        return iter(self._active.values())

    def get(self, name: str) -> Claim | None:
        return self._active.get(name)

    def start(self, name: str, origin: str, born: int, now: int) -> Claim:
        claim = self._active[name] = Claim(name, born, now, self._started, origin)
        self._started += 1
        if self.next_expiry is None or now + self._ttl < self.next_expiry:
            self.next_expiry = now + self._ttl
        return claim

    def add_sharers(self, claim: Claim, users: Ints, tick: int) -> Bools:
        """Returns which of these shares were the user's first of the claim."""
        first = claim.sharers.add(users)
        if len(new := users[first]):
            claim.by_tick.setdefault(tick, array("i")).frombytes(new.tobytes())
            self._count(new, 1)
        return first

    def forget(self, claim: Claim) -> None:
        del self._active[claim.name]
        claim.forgotten = True
        self._count(claim.sharers.values(), -1)

    def has_lapsed(self, claim: Claim, now: int) -> bool:
        """Whether an event at `now` is too late for the claim, though no tick has forgotten it yet."""
        return now - claim.last_shared > self._ttl

    def expired(self, now: int) -> list[Claim]:
        """The claims that the tick closing at `now` has to forget."""
        if self.next_expiry is None or now < self.next_expiry:
            return []
        limit = now - self._ttl
        self.next_expiry = min(
            (c.last_shared + self._ttl for c in self if c.last_shared > limit), default=None
        )
        return [claim for claim in self if claim.last_shared <= limit]

    def shared_by(self, users: Ints, now: int) -> Iterator[tuple[Claim, Ints]]:
        """Each claim that any of these users shared, with those who did, in the order given."""
        if self._share_counts is None:
            self._share_counts = np.zeros(0, np.int32)
            for claim in self:
                self._count(claim.sharers.values(), 1)
        users = users[users < len(self._share_counts)]
        if len(users := users[self._share_counts[users] > 0]):
            for claim in self:
                if len(sharers := users[claim.sharers.has(users)]) and not self.has_lapsed(claim, now):
                    yield claim, sharers

    def _count(self, users: Ints, change: int) -> None:
        if self._share_counts is not None and len(users):
            self._share_counts = with_room(self._share_counts, int(users.max()) + 1)
            self._share_counts[users] += change
