"""The active claims: who shared each, who no longer needs its prebunk, its content, and its expiry."""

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
    """The latest prebunk content or retraction that an event gave for a claim, whether active or not."""

    #: When the note was written, or its expired claim was last shared. The oldest contents are dropped first.
    time: int
    #: What the claim's prebunk says. None if the claim is retracted.
    content: Content | None


class Notes(dict[str, Note]):
    """Each claim's `Note`, by the claim's name."""

    def __init__(self) -> None:
        self.retracted: set[str] = set()


@dataclass(eq=False, slots=True)
class Claim:
    name: str
    #: The timestamp on the claim's first share, which is part of its deliveries' ids.
    first_shared: int
    #: When the claim's latest share arrived. The TTL counts from then.
    last_shared: int
    #: A sequence number that is never reused: lower is older. Ties between claims go to the older.
    serial: int
    #: The claim's index in `Claims.by_number`. Another claim reuses it once this one is forgotten.
    number: int
    #: The user who shared the claim first; `UNKNOWN` once that share is forgotten.
    origin: int
    #: A tick number. A rebuild of the risk estimates takes all shares up to it at once, not tick by tick.
    base: int = NEVER
    #: The users who shared the claim, earliest first, and the number of the tick of each one's first share.
    sharers: "array[int]" = field(default_factory=lambda: array("i"))
    shared_in: "array[int]" = field(default_factory=lambda: array("q"))
    #: The distinct values of `shared_in`.
    ticks: "array[int]" = field(default_factory=lambda: array("q"))
    #: The slots (indices of this shard's guarded users) that had the prebunk or shared the claim.
    settled: UserSet = field(default_factory=UserSet)
    #: The slots that had a scheduled prebunk and are not exposed to the claim yet. For metrics only.
    awaiting: UserSet = field(default_factory=UserSet)
    forgotten: bool = False

    def shares(self, until: int = FOREVER) -> tuple[Ints, Longs]:
        """Copies of `sharers` and `shared_in`, for the shares up to and including tick number `until`."""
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
        #: By claim number, the claim's `serial`.
        self.serials: Longs = np.zeros(0, np.int64)
        self._next_serial = 0
        #: By user: the numbers of the active claims that they shared.
        self.shared_by = Adjacency(np.zeros(user_count + 1, np.int32), NO_INTS)
        #: A min-heap of (`last_shared`, serial, name). A stale item is corrected when it reaches the top.
        self._expiry_heap: list[tuple[int, int, str]] = []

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
        heapq.heappush(self._expiry_heap, (now, serial, name))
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
        """When the first claim's TTL runs out, unless it is shared again. `FOREVER` if there are none."""
        while self._expiry_heap:
            time, serial, name = self._expiry_heap[0]
            if not (claim := self._active.get(name)) or claim.serial != serial:
                heapq.heappop(self._expiry_heap)
            elif claim.last_shared != time:
                heapq.heapreplace(self._expiry_heap, (claim.last_shared, serial, name))
            else:
                return time + self._ttl
        return FOREVER

    def expired(self, now: int) -> Claim | None:
        return self._active[self._expiry_heap[0][2]] if self.next_expiry <= now else None
