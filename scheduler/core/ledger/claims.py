"""The active claims: who shared each, who no longer needs its prebunk, its content, and its expiry."""

import heapq
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np

from scheduler.core.arrays import NO_INTS, Bools, Ints, Longs, distinct, with_room
from scheduler.core.events import ALL_CLAIMS, Content
from scheduler.core.ledger.user_sets import UserSet
from scheduler.core.network.adjacency import Adjacency
from scheduler.core.units import FOREVER, NEVER

#: The names of a claim's stored sets of slots, which are fields of `Claim`.
SetName = Literal["settled", "shared_first", "uncertain", "held", "likely"]
SET_NAMES: tuple[SetName, ...] = get_args(SetName)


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
        #: The bytes of text in all contents.
        self.size = 0
        #: How many of the contents give a harm.
        self.harms = 0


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
    #: When the claim's last pause ended, and for how long after that its scheduled prebunks are spread out.
    resumed_at: int = NEVER
    ramp: int = 0
    #: The users who shared the claim, earliest first, and the number of the tick of each one's first share.
    sharers: "array[int]" = field(default_factory=lambda: array("i"))
    shared_in: "array[int]" = field(default_factory=lambda: array("q"))
    #: When each of those shares was made, which may be long before the tick that it was applied in.
    posted: "array[int]" = field(default_factory=lambda: array("q"))
    #: The distinct values of `shared_in`.
    ticks: "array[int]" = field(default_factory=lambda: array("q"))
    #: The slots (indices of this shard's guarded users) that had the prebunk or shared the claim.
    settled: UserSet = field(default_factory=UserSet)
    #: The settled slots that shared the claim before they could be sent its prebunk, and so were not.
    shared_first: UserSet = field(default_factory=UserSet)
    #: The sharers of whom storage format 1 or 2 did not record whether they were sent the prebunk.
    uncertain: UserSet = field(default_factory=UserSet)
    #: The slots that were exposed during a pause, and get the prebunk when it ends.
    held: UserSet = field(default_factory=UserSet)
    #: The slots for which it was pending at `min_risk` or above at the last tick, if `Ledger.ranks_by_harm`.
    likely: UserSet = field(default_factory=UserSet)
    #: The slots that had a scheduled prebunk and are not exposed to the claim yet. For metrics only.
    awaiting: UserSet = field(default_factory=UserSet)
    forgotten: bool = False

    def shares(self, until: int = FOREVER) -> tuple[Ints, Longs]:
        """Copies of `sharers` and `shared_in`, for the shares up to and including tick number `until`."""
        count = bisect_right(self.shared_in, until)
        return np.frombuffer(self.sharers[:count], np.int32), np.frombuffer(self.shared_in[:count], np.int64)

    def slots(self, name: SetName) -> UserSet:
        found: UserSet = getattr(self, name)
        return found

    def keep_shares(self, kept: Bools | slice = slice(None)) -> None:
        """Keep only these shares, and sort them by tick."""
        users, ticks, posted = (np.array(each)[kept] for each in (self.sharers, self.shared_in, self.posted))
        order = np.argsort(ticks, kind="stable")
        self.sharers, self.shared_in = array("i", users[order].tobytes()), array("q", ticks[order].tobytes())
        self.posted, self.ticks = array("q", posted[order].tobytes()), array("q", distinct(ticks).tobytes())

    def posted_by(self, sharers: Ints, since: int) -> Longs:
        """When each of these sharers made their share. `NEVER` if it fell before tick number `since`."""
        first = bisect_left(self.shared_in, since)
        recent, posted = np.array(self.sharers[first:], np.int32), np.array(self.posted[first:], np.int64)
        if not len(recent):
            return np.full(len(sharers), NEVER)
        order = np.argsort(recent)
        places = order[recent[order].searchsorted(sharers).clip(max=len(recent) - 1)]
        return np.where(recent[places] == sharers, posted[places], NEVER)


class Claims:
    """The remembered claims. A retracted one loses its sharers, and keeps its recipients for one TTL."""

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
        #: By name, the claims that were taken off that heap because they are paused.
        self._kept_by_pause: dict[str, Claim] = {}
        #: The names of the remembered claims that are retracted.
        self.retracted: set[str] = set()
        #: By the name of a paused claim, or `ALL_CLAIMS`: the date of the pause.
        self.pauses: dict[str, int] = {}
        #: When the last claim's ramp after a pause ends.
        self.ramps_end = NEVER

    @property
    def active_count(self) -> int:
        return len(self._active) - len(self.retracted)

    def is_paused(self, name: str) -> bool:
        return ALL_CLAIMS in self.pauses or name in self.pauses

    def is_stopped(self, claim: Claim) -> bool:
        """Whether nothing may be decided for the claim now: it is forgotten, retracted or paused."""
        return claim.forgotten or claim.name in self.retracted or self.is_paused(claim.name)

    def covered_by(self, name: str) -> list[Claim]:
        """The claims, other than retracted ones, that a pause of `name` or of `ALL_CLAIMS` applies to."""
        claims = self if name == ALL_CLAIMS else filter(None, [self.get(name)])
        return [claim for claim in claims if claim.name not in self.retracted]

    def set_ramp(self, claim: Claim, resumed_at: int, length: int) -> None:
        claim.resumed_at, claim.ramp = resumed_at, length
        self.ramps_end = max(self.ramps_end, resumed_at + length)

    def set_pause(self, name: str, date: int | None) -> None:
        """Pause a claim, or `ALL_CLAIMS`, from `date` on. None ends the pause."""
        if date is not None:
            self.pauses[name] = date
            return
        self.pauses.pop(name, None)
        if claim := self._kept_by_pause.pop(name, None):
            heapq.heappush(self._expiry_heap, (claim.last_shared, claim.serial, name))

    def __iter__(self) -> Iterator[Claim]:
        return iter(self._active.values())

    @property
    def names(self) -> Iterable[str]:
        return self._active.keys()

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
        self.retracted.discard(claim.name)
        claim.forgotten, self.by_number[claim.number] = True, None
        self._free_numbers.append(claim.number)
        self.unindex_sharers(claim, claim.shares()[0])

    def unindex_sharers(self, claim: Claim, sharers: Ints) -> None:
        self.shared_by.remove_all(sharers, np.full(len(sharers), claim.number, np.int32))

    @property
    def next_expiry(self) -> int:
        """When the first claim's TTL runs out, unless it is shared again. `FOREVER` if there are none."""
        while self._expiry_heap and ALL_CLAIMS not in self.pauses:
            time, serial, name = self._expiry_heap[0]
            if not (claim := self._active.get(name)) or claim.serial != serial:
                heapq.heappop(self._expiry_heap)
            elif name in self.pauses:
                heapq.heappop(self._expiry_heap)
                self._kept_by_pause[name] = claim
            elif claim.last_shared != time:
                heapq.heapreplace(self._expiry_heap, (claim.last_shared, serial, name))
            else:
                return time + self._ttl
        return FOREVER

    def expired(self, now: int) -> Claim | None:
        return self._active[self._expiry_heap[0][2]] if self.next_expiry <= now else None
