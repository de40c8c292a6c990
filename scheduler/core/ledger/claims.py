"""The claims: who shared each, who is owed nothing more for it, what it says, and when it is forgotten."""

import heapq
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import NO_INTS, Ints, Longs, distinct, with_room
from scheduler.core.events import Content
from scheduler.core.ledger.user_sets import UserSet
from scheduler.core.network.adjacency import Adjacency
from scheduler.core.units import FOREVER, NEVER


class Note(NamedTuple):
    """What an event last said about a claim, active or not."""

    #: When it was written, or the claim last shared. The oldest notes are dropped first.
    time: int
    #: What the claim's prebunk says. None if the claim is retracted.
    content: Content | None


class Notes(dict[str, Note]):
    """By the claim's name."""

    def is_retracted(self, name: str) -> bool:
        return name in self and self[name].content is None


@dataclass(eq=False, slots=True)
class Claim:
    name: str
    #: The date of its first share, which is part of its deliveries' ids; and when its latest arrived.
    first_shared: int
    last_shared: int
    #: Lower is older. Ties between claims go to the older.
    serial: int
    #: Its place in `Claims.by_number`, which goes to another claim once this one is forgotten.
    number: int
    #: The user who shared it first; `UNKNOWN` once that share is forgotten.
    origin: int
    #: Estimates take the shares up to this tick together. `planning/pending_pairs.py` says why.
    base: int = NEVER
    #: Who shared it, and the number of the tick in which each first did, oldest first. Then those ticks, each
    #: once.
    sharers: "array[int]" = field(default_factory=lambda: array("i"))
    shared_in: "array[int]" = field(default_factory=lambda: array("q"))
    ticks: "array[int]" = field(default_factory=lambda: array("q"))
    #: The slots that were prebunked or shared the claim themselves.
    settled: UserSet = field(default_factory=UserSet)
    #: Of those, the ones that were prebunked ahead and are not exposed yet. Kept only for `Outcomes`.
    awaiting: UserSet = field(default_factory=UserSet)
    forgotten: bool = False

    def shares(self, until: int = FOREVER) -> tuple[Ints, Longs]:
        """Copies of `sharers` and `shared_in`, up to a tick."""
        count = bisect_right(self.shared_in, until)
        return np.frombuffer(self.sharers[:count], np.int32), np.frombuffer(self.shared_in[:count], np.int64)

    def set_shares(self, users: Ints, ticks: Longs) -> None:
        order = np.argsort(ticks, kind="stable")
        self.sharers, self.shared_in = array("i", users[order].tobytes()), array("q", ticks[order].tobytes())
        self.ticks = array("q", distinct(ticks).tobytes())


class Claims:
    def __init__(self, ttl: int, user_count: int) -> None:
        self._ttl = ttl
        self._active: dict[str, Claim] = {}
        self.by_number: list[Claim | None] = []
        self._free_numbers: list[int] = []
        #: By number.
        self.serials: Longs = np.zeros(0, np.int64)
        self._next_serial = 0
        #: By user: the numbers of the active claims that they shared.
        self.shared_by = Adjacency(np.zeros(user_count + 1, np.int32), NO_INTS)
        #: A heap of each claim's `last_shared` as it once was, its serial and its name.
        self._oldest: list[tuple[int, int, str]] = []

    def __len__(self) -> int:
        return len(self._active)

    def __iter__(self) -> Iterator[Claim]:
        return iter(self._active.values())

    def get(self, name: str) -> Claim | None:
        return self._active.get(name)

    def start(self, name: str, origin: int, first_shared: int, now: int, serial: int | None = None) -> Claim:
        serial = self._next_serial if serial is None else serial
        self._next_serial = max(self._next_serial, serial + 1)
        if not self._free_numbers:
            self._free_numbers.append(len(self.by_number))
            self.by_number.append(None)
            self.serials = with_room(self.serials, len(self.by_number))
        claim = self._active[name] = Claim(name, first_shared, now, serial, self._free_numbers.pop(), origin)
        self.by_number[claim.number], self.serials[claim.number] = claim, serial
        heapq.heappush(self._oldest, (now, serial, name))
        return claim

    def forget(self, claim: Claim) -> None:
        del self._active[claim.name]
        claim.forgotten, self.by_number[claim.number] = True, None
        self._free_numbers.append(claim.number)
        self.unindex_sharers(claim, claim.shares()[0])

    def unindex_sharers(self, claim: Claim, sharers: Ints) -> None:
        self.shared_by.remove_all(sharers, np.full(len(sharers), claim.number, np.int32))

    @property
    def next_expiry(self) -> int:
        """The last instant at which every claim is still remembered, unless shares come first."""
        while self._oldest:
            time, serial, name = self._oldest[0]
            if not (claim := self._active.get(name)) or claim.serial != serial:
                heapq.heappop(self._oldest)
            elif claim.last_shared != time:
                heapq.heapreplace(self._oldest, (claim.last_shared, serial, name))
            else:
                return time + self._ttl
        return FOREVER

    def expired(self, now: int) -> Claim | None:
        """A claim whose time is up at `now` or earlier."""
        return self._active[self._oldest[0][2]] if self.next_expiry <= now else None
