"""The engine's input events, singly and in batches. Every time is in microseconds since the Unix epoch."""

import math
from collections.abc import Iterable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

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
    #: Links at which the claim has appeared. They are stored with the state, but never delivered.
    appearances: tuple[str, ...] = ()


def words_of(content: Content | None) -> Content | None:
    """The part of `content` that is delivered: all but `appearances`. None if that part is empty."""
    words = content and replace(content, appearances=())
    return None if words == Content() else words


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

SHARE, FOLLOW, UNFOLLOW = range(3)
_STEP_SIZE = 16_384
_KINDS: dict[type, int] = {Share: SHARE, Follow: FOLLOW, Unfollow: UNFOLLOW}


@dataclass(frozen=True, eq=False)
class Activity:
    """A columnar batch of shares, follows and unfollows, which are too frequent to apply one at a time."""

    kinds: Bytes
    users: Texts
    #: For a share, the claim. For a follow or an unfollow, the followee.
    objects: Texts
    times: Longs
    #: The chance per tick that a claim crosses a follow's edge. NaN if not given, and for other events.
    probability: Doubles

    @classmethod
    def of(cls, events: Sequence[Share | Follow | Unfollow]) -> "Activity":
        return cls(
            np.array([_KINDS[type(event)] for event in events], np.uint8),
            texts(event.user for event in events),
            texts(event.claim if isinstance(event, Share) else event.followee for event in events),
            np.array([event.time for event in events], np.int64),
            np.array([getattr(event, "probability", None) for event in events], np.float64),
        )

    @classmethod
    def of_shares(cls, users: Texts, claims: Texts, times: Longs) -> "Activity":
        return cls(np.full(len(times), SHARE, np.uint8), users, claims, times, np.full(len(times), np.nan))

    @classmethod
    def join(cls, parts: Sequence["Activity"]) -> "Activity":
        if len(parts) < 2:
            return parts[0] if parts else cls.of([])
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
        if len(self) > _STEP_SIZE:  # A whole recording as Python objects might not fit in memory.
            for start in range(0, len(self), _STEP_SIZE):
                yield from self[start : start + _STEP_SIZE]
            return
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

    def recorded_order(self) -> Longs:
        """The row numbers, sorted stably by time, user and claim, as the events of a recording are."""
        is_share = self.kinds == SHARE
        claims = self.objects if is_share.all() else pc.if_else(is_share, self.objects, "")
        table = pa.table({"time": self.times, "user": self.users, "claim": claims})
        order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
        return np.asarray(order.to_numpy(), np.int64)

    def in_recorded_order(self) -> "Activity":
        return self[self.recorded_order()]

    def counts(self) -> dict[type, int]:
        return dict(zip(_KINDS, np.bincount(self.kinds, minlength=len(_KINDS)).tolist(), strict=True))

    def __getitem__(self, rows: slice | Longs) -> "Activity":
        users = self.users[rows] if isinstance(rows, slice) else self.users.take(rows)
        objects = self.objects[rows] if isinstance(rows, slice) else self.objects.take(rows)
        return Activity(self.kinds[rows], users, objects, self.times[rows], self.probability[rows])


#: The unit that the engine applies: a batch of the frequent events, or one rare event.
Step: TypeAlias = Activity | Guard | Unguard | Retract | Prebunk


def in_steps(items: Iterable[Event | Step]) -> Iterator[Step]:
    """Batch consecutive shares, follows and unfollows into `Activity`s, keeping the order of all events."""
    run: list[Share | Follow | Unfollow] = []
    for item in items:
        if run and (len(run) >= _STEP_SIZE or not isinstance(item, (Share, Follow, Unfollow))):
            yield Activity.of(run)
            run = []
        if isinstance(item, (Share, Follow, Unfollow)):
            run.append(item)
        else:
            yield item
    if run:
        yield Activity.of(run)


def unbatched(steps: Iterable[Step]) -> Iterator[Event]:
    for step in steps:
        if isinstance(step, Activity):
            yield from step
        else:
            yield step


def shares_in(steps: Iterable[Step]) -> Activity:
    return Activity.join([step for step in steps if isinstance(step, Activity)]).of_kind(SHARE)


def dates_of(step: Step) -> Longs:
    """Each event's *date*: the timestamp that it carries, which may not be when it takes effect."""
    return step.times if isinstance(step, Activity) else np.array([step.time])


def effective_times(step: Step, clock: int, now: int | None = None) -> Longs:
    """When each event takes effect: `now`, or else its timestamp, made non-decreasing from `clock` on."""
    dates = dates_of(step)
    return np.maximum.accumulate(np.maximum(dates if now is None else np.full_like(dates, now), clock))


@dataclass(frozen=True, eq=False)
class Arrival:
    """When events reached the input topic, for a caller that applies them at a later time of its own.

    A claim's TTL counts from these times, so a claim lives equally long however late its shares are read.
    """

    times: Longs
    #: Every share that arrived by this time is applied or in this batch. Claims expire only up to this time.
    watermark: int = FOREVER
    #: For each claim that this batch may start, the timestamp of its first share to arrive, which may be in a
    #: later batch. The engine removes a claim from this mapping when it starts the claim.
    first_share_dates: MutableMapping[str, int] = field(default_factory=dict)


def recorded_order(event: Any) -> tuple[int, str, str]:
    """The sort key of recorded events: time, user, claim. A field that an event lacks sorts first."""
    return event.time, getattr(event, "user", ""), getattr(event, "claim", "")
