"""What the engine is told. Every time is in microseconds since the Unix epoch."""

import math
from collections.abc import Iterable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, TypeAlias, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Bytes, Doubles, Longs, Texts, texts
from scheduler.core.units import FOREVER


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
    #: None leaves the user's zone as it is.
    time_zone: str | None = None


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


class Shares:
    """A run of shares, as columns.

    A slice only notes its bounds, since a recording has one between every two changes and Arrow's are slow.
    """

    __slots__ = ("start", "stop", "whole")

    def __init__(self, users: Texts, claims: Texts, times: Longs) -> None:
        #: The run is the rows from `start` to `stop` of these columns.
        self.whole, self.start, self.stop = (users, claims, times), 0, len(times)

    @classmethod
    def of(cls, shares: Sequence[Share]) -> "Shares":
        times = np.array([share.time for share in shares], np.int64)
        return cls(texts(share.user for share in shares), texts(share.claim for share in shares), times)

    @classmethod
    def join(cls, runs: Iterable["Shares"]) -> "Shares":
        """Slices that follow each other are taken as one."""
        parts = [last := cls.of([])]
        for run in runs:
            if run.whole is last.whole and run.start == last.stop:
                last.stop = run.stop
            else:
                parts.append(last := run[:])
        if len(parts) == 2:
            return last
        return cls(
            pa.concat_arrays([part.users for part in parts]),
            pa.concat_arrays([part.claims for part in parts]),
            np.concatenate([part.times for part in parts]),
        )

    @property
    def users(self) -> Texts:
        return self.whole[0][self.start : self.stop]

    @property
    def claims(self) -> Texts:
        return self.whole[1][self.start : self.stop]

    @property
    def times(self) -> Longs:
        return self.whole[2][self.start : self.stop]

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, rows: slice | Longs) -> "Shares":
        if not isinstance(rows, slice):
            return Shares(self.users.take(rows), self.claims.take(rows), self.times[rows])
        part, (start, stop, _) = object.__new__(Shares), rows.indices(self.stop - self.start)
        part.whole, part.start, part.stop = (
            self.whole,
            self.start + start,
            self.start + max(start, stop),
        )
        return part

    def __iter__(self) -> Iterator[Share]:
        for start in range(0, len(self), 65_536):
            part = self[start : start + 65_536]
            yield from map(Share, part.users.to_pylist(), part.claims.to_pylist(), part.times.tolist())

    def in_recorded_order(self) -> "Shares":
        """Sorted as `recorded_order` sorts."""
        table = pa.table({"time": self.times, "user": self.users, "claim": self.claims})
        order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
        return self[order.to_numpy().astype(np.int64)]


#: A recording's events: runs of shares as columns, with the changes between them.
Batch: TypeAlias = Shares | Change

SHARE, FOLLOW, UNFOLLOW = range(3)
_STEP_SIZE = 16_384
_KINDS: dict[type, int] = {Share: SHARE, Follow: FOLLOW, Unfollow: UNFOLLOW}


@dataclass(frozen=True, eq=False)
class Activity:
    """A run of shares, follows and unfollows as columns. They come all mixed, and too many to take singly."""

    kinds: Bytes
    users: Texts
    #: The claim of a share, and otherwise the followee.
    objects: Texts
    times: Longs
    #: NaN but for a follow that gives one.
    probability: Doubles

    @classmethod
    def of(cls, items: Sequence[Shares | Share | Follow | Unfollow]) -> "Activity":
        runs = [item for item in items if isinstance(item, Shares)]
        singles: list[Any] = [item for item in items if not isinstance(item, Shares)]
        shares = Shares.join(runs)
        objects = texts(event.claim if type(event) is Share else event.followee for event in singles)
        chances = np.array([getattr(event, "probability", None) for event in singles], np.float64)
        joined = cls(
            np.append(
                np.array([_KINDS[type(event)] for event in singles], np.uint8),
                np.full(len(shares), SHARE, np.uint8),
            ),
            pa.concat_arrays([texts(event.user for event in singles), shares.users]),
            pa.concat_arrays([objects, shares.claims]),
            np.append(np.array([event.time for event in singles], np.int64), shares.times),
            np.append(chances, np.full(len(shares), np.nan)),
        )
        if not (runs and singles):
            return joined
        in_run = np.repeat(
            [isinstance(item, Shares) for item in items],
            [len(item) if isinstance(item, Shares) else 1 for item in items],
        )
        return joined[np.where(in_run, len(singles) + np.cumsum(in_run), np.cumsum(~in_run)) - 1]

    @classmethod
    def join(cls, parts: Sequence["Activity"]) -> "Activity":
        return cls(
            np.concatenate([part.kinds for part in parts]),
            pa.concat_arrays([part.users for part in parts]),
            pa.concat_arrays([part.objects for part in parts]),
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.probability for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Share | Follow | Unfollow]:
        ids = self.users.to_pylist(), self.objects.to_pylist()
        for kind, user, other, time, chance in zip(
            self.kinds.tolist(), *ids, self.times.tolist(), self.probability.tolist(), strict=True
        ):
            if kind == FOLLOW:
                yield Follow(user, other, time, None if math.isnan(chance) else chance)
            else:
                yield (Share if kind == SHARE else Unfollow)(user, other, time)

    def of_kind(self, kind: int) -> "Activity":
        wanted = self.kinds == kind
        return self if wanted.all() else self[np.flatnonzero(wanted)]

    def counts(self) -> dict[type, int]:
        """By type of event."""
        return dict(zip(_KINDS, np.bincount(self.kinds, minlength=len(_KINDS)).tolist(), strict=True))

    def __getitem__(self, rows: slice | Longs) -> "Activity":
        users, objects = (
            ids[rows] if isinstance(rows, slice) else ids.take(rows) for ids in (self.users, self.objects)
        )
        return Activity(self.kinds[rows], users, objects, self.times[rows], self.probability[rows])


#: Events as the engine applies them.
Step: TypeAlias = Activity | Guard | Unguard | Retract | Prebunk


def in_steps(items: Iterable[Event | Shares | Activity]) -> Iterator[Step]:
    """The same events in the same order, in few steps. Items are read no further ahead than one step."""
    run: list[Shares | Share | Follow | Unfollow] = []
    size = 0
    for item in items:
        if joins := isinstance(item, (Shares, Share, Follow, Unfollow)):
            run.append(cast(Shares, item))
            size += len(item) if isinstance(item, Shares) else 1
        if run and (size >= _STEP_SIZE or not joins):
            yield Activity.of(run)
            run, size = [], 0
        if not joins:
            yield cast(Step, item)
    if run:
        yield Activity.of(run)


@dataclass(frozen=True, eq=False)
class Arrival:
    """When events reached the input, for a caller that applies them at a later time of its own.

    Claims age by these times, so that they live as long however late their shares are read.
    """

    times: Longs
    #: Every share that arrived by then has been applied, or is among these. No claim expires after it.
    complete: int = FOREVER
    #: By claim that these events may start, the date on its first share to arrive, if that is applied later.
    #: An entry is removed when it is used.
    births: MutableMapping[str, int] = field(default_factory=dict)


def recorded_order(event: Any) -> tuple[int, str, str]:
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
