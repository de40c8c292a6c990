"""What the engine is told. Every time is in microseconds since the Unix epoch."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TypeAlias, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Longs, Texts, texts


@dataclass(frozen=True, slots=True)
class Content:
    """What a claim's prebunk says. The engine passes it on unread."""

    title: str | None = None
    text: str | None = None
    link: str | None = None
    language: str | None = None
    #: Links at which the claim has appeared. They are kept with the state, and are no part of a delivery.
    appearances: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Share:
    user: str
    claim: str
    time: int


@dataclass(frozen=True, slots=True)
class Follow:
    user: str
    followee: str
    time: int
    probability: float | None = None


@dataclass(frozen=True, slots=True)
class Unfollow:
    user: str
    followee: str
    time: int


@dataclass(frozen=True, slots=True)
class Guard:
    user: str
    time: int


@dataclass(frozen=True, slots=True)
class Unguard:
    user: str
    time: int


@dataclass(frozen=True, slots=True)
class Retract:
    claim: str
    time: int


@dataclass(frozen=True, slots=True)
class Prebunk:
    claim: str
    content: Content
    time: int


Change: TypeAlias = Follow | Unfollow | Guard | Unguard | Retract | Prebunk
Event: TypeAlias = Share | Change


@dataclass(frozen=True, eq=False)
class Shares:
    """A run of shares, as columns."""

    users: Texts
    claims: Texts
    times: Longs

    @classmethod
    def of(cls, shares: Sequence[Share]) -> "Shares":
        times = np.array([share.time for share in shares], np.int64)
        return cls(texts(share.user for share in shares), texts(share.claim for share in shares), times)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | Longs) -> "Shares":
        if isinstance(rows, slice):
            return Shares(self.users[rows], self.claims[rows], self.times[rows])
        return Shares(self.users.take(rows), self.claims.take(rows), self.times[rows])

    def __iter__(self) -> Iterator[Share]:
        for start in range(0, len(self), 65_536):
            part = self[start : start + 65_536]
            yield from map(Share, part.users.to_pylist(), part.claims.to_pylist(), part.times.tolist())

    def in_recorded_order(self) -> "Shares":
        """Sorted as `recorded_order` sorts."""
        table = pa.table({"time": self.times, "user": self.users, "claim": self.claims})
        order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
        return self[order.to_numpy().astype(np.int64)]


#: Events in the engine's form: runs of shares as columns, with the changes between them.
Batch: TypeAlias = Shares | Change


def recorded_order(event: Event) -> tuple[int, str, str]:
    """The sort key of recorded events: time, user, claim. A field that an event lacks sorts first."""
    return event.time, getattr(event, "user", ""), getattr(event, "claim", "")


def batched(events: Iterable[Event]) -> Iterator[Batch]:
    """The same events in the same order, with each run of shares turned into columns."""
    for is_share, run in groupby(events, lambda event: isinstance(event, Share)):
        if is_share:
            yield Shares.of(cast(list[Share], list(run)))
        else:
            yield from cast(Iterator[Change], run)


def unbatched(batches: Iterable[Batch]) -> Iterator[Event]:
    for batch in batches:
        if isinstance(batch, Shares):
            yield from batch
        else:
            yield batch
