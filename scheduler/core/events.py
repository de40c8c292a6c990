"""The engine's input events, singly and in batches. Every time is in microseconds since the Unix epoch."""

import math
from collections.abc import Iterable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Bools, Bytes, Doubles, Longs, Texts, batches, texts
from scheduler.core.units import FOREVER, NEVER


@dataclass(frozen=True, slots=True)
class Content:
    """What a claim's prebunk says. The engine passes it on unread."""

    title: str | None = None
    text: str | None = None
    link: str | None = None
    language: str | None = None
    #: Links at which the claim has appeared. They are stored with the state, but never delivered.
    appearances: tuple[str, ...] = ()
    #: The review's rating, in its own words.
    verdict: str | None = None
    #: How much the claim matters beside others: above 0, and 1 if nothing gives it. Never delivered.
    harm: float | None = None
    #: The words in other languages. A delivery has those of one language, and no translations.
    translations: tuple["Content", ...] = ()


def size_of(content: Content) -> int:
    """The bytes of text in `content`."""
    parts = content.title, content.text, content.link, content.language, content.verdict, *content.appearances
    return sum(len(part.encode()) for part in parts if part) + sum(map(size_of, content.translations))


def words_of(content: Content | None) -> Content | None:
    """The part of `content` that is delivered, in its first language. None if that part is empty."""
    if content is None:
        return None
    words = content.title, content.text, content.link, content.language
    return Content(*words, verdict=content.verdict) if any(words) or content.verdict else None


@dataclass(frozen=True, slots=True)
class Share:
    user: str
    claim: str
    time: int
    #: When the claim was really shared, if that is reported later.
    posted: int | None = None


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
    #: None leaves the user's zone, or language, as it is.
    time_zone: str | None = None
    language: str | None = None


@dataclass(frozen=True, slots=True)
class Unguard:
    user: str
    time: int
    #: The date that the event came with, if a clock has replaced its `time`. Guards are compared with this.
    own_date: int | None = None


@dataclass(frozen=True, slots=True)
class Profile:
    user: str
    time: int
    time_zone: str | None = None
    language: str | None = None


@dataclass(frozen=True, slots=True)
class Erase:
    user: str
    time: int
    #: As in `Unguard`.
    own_date: int | None = None


@dataclass(frozen=True, slots=True)
class Retract:
    claim: str
    time: int


@dataclass(frozen=True, slots=True)
class Prebunk:
    """`content` is what this event alone says: see `contents.revised`."""

    claim: str
    content: Content
    time: int


#: In a pause or a resume, this stands for every claim. No claim has an empty name.
ALL_CLAIMS = ""
Status: TypeAlias = Literal["active", "paused", "retracted"]


@dataclass(frozen=True, slots=True)
class Pause:
    claim: str
    time: int


@dataclass(frozen=True, slots=True)
class Resume:
    claim: str
    time: int


#: The events that come by the million, and so are applied in batches.
Frequent: TypeAlias = Share | Follow | Unfollow | Guard | Unguard | Profile
Rare: TypeAlias = Erase | Retract | Prebunk | Pause | Resume
Change: TypeAlias = Follow | Unfollow | Guard | Unguard | Profile | Rare
Event: TypeAlias = Share | Change

SHARE, FOLLOW, UNFOLLOW, GUARD, UNGUARD, PROFILE = range(6)
KINDS: dict[type, int] = {kind: number for number, kind in enumerate(get_args(Frequent))}
_STEP_SIZE = 16_384


def join_details(time_zone: str | None, language: str | None) -> str:
    """A guard's or a profile's time zone and language as one text, which is empty if it has neither."""
    return f"{time_zone or ''} {language or ''}".rstrip()


def split_details(details: str) -> tuple[str | None, str | None]:
    time_zone, _, language = details.partition(" ")
    return time_zone or None, language or None


def _object_of(event: Frequent) -> str:
    if isinstance(event, Share):
        return event.claim
    if isinstance(event, Follow | Unfollow):
        return event.followee
    return "" if isinstance(event, Unguard) else join_details(event.time_zone, event.language)


@dataclass(frozen=True, eq=False)
class Activity:
    """A columnar batch of `Frequent` events."""

    kinds: Bytes
    users: Texts
    #: A share's claim, a follow's or an unfollow's followee, or the `join_details` of a guard or a profile.
    objects: Texts
    times: Longs
    #: The chance per tick that a claim crosses a follow's edge. NaN if not given, and for other events.
    probability: Doubles
    #: A share's `posted`, or an unguard's `own_date`. `NEVER` if not given, and for other events.
    posted: Longs

    @classmethod
    def of(cls, events: Sequence[Frequent]) -> "Activity":
        posted = (
            each.own_date if type(each) is Unguard else getattr(each, "posted", None) for each in events
        )
        return cls(
            np.array([KINDS[type(event)] for event in events], np.uint8),
            texts(event.user for event in events),
            texts(map(_object_of, events)),
            np.array([event.time for event in events], np.int64),
            np.array([getattr(event, "probability", None) for event in events], np.float64),
            np.array([NEVER if time is None else time for time in posted], np.int64),
        )

    @classmethod
    def of_shares(cls, users: Texts, claims: Texts, times: Longs, posted: Longs | None = None) -> "Activity":
        count = len(times)
        posted = np.full(count, NEVER) if posted is None else posted
        return cls(np.full(count, SHARE, np.uint8), users, claims, times, np.full(count, np.nan), posted)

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
            np.concatenate([part.posted for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Frequent]:
        if len(self) > _STEP_SIZE:  # A whole recording as Python objects might not fit in memory.
            for step in batches(self, _STEP_SIZE):
                yield from step
            return
        ids = self.users.to_pylist(), self.objects.to_pylist()
        numbers = self.times.tolist(), self.probability.tolist(), self.posted.tolist()
        for kind, user, other, time, chance, posted in zip(self.kinds.tolist(), *ids, *numbers, strict=True):
            if kind == SHARE:
                yield Share(user, other, time, None if posted == NEVER else posted)
            elif kind == FOLLOW:
                yield Follow(user, other, time, None if math.isnan(chance) else chance)
            elif kind == UNFOLLOW:
                yield Unfollow(user, other, time)
            elif kind == UNGUARD:
                yield Unguard(user, time, None if posted == NEVER else posted)
            else:
                yield (Guard if kind == GUARD else Profile)(user, time, *split_details(other))

    @property
    def is_edge(self) -> Bools:
        """Which events are follows or unfollows."""
        return np.asarray((self.kinds == FOLLOW) | (self.kinds == UNFOLLOW))

    @property
    def choice_dates(self) -> Longs:
        """The dates by which guards and unguards are compared with one another."""
        return np.maximum(self.times, self.posted)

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
        return dict(zip(KINDS, np.bincount(self.kinds, minlength=len(KINDS)).tolist(), strict=True))

    def __getitem__(self, rows: slice | Longs) -> "Activity":
        users = self.users[rows] if isinstance(rows, slice) else self.users.take(rows)
        objects = self.objects[rows] if isinstance(rows, slice) else self.objects.take(rows)
        numbers = self.times[rows], self.probability[rows], self.posted[rows]
        return Activity(self.kinds[rows], users, objects, *numbers)


#: The unit that the engine applies: a batch of the frequent events, or one rare event.
Step: TypeAlias = Activity | Rare


def in_steps(items: Iterable[Event | Step]) -> Iterator[Step]:
    """Batch consecutive frequent events into `Activity`s, keeping the order of all events."""
    run: list[Frequent] = []
    for item in items:
        if run and (len(run) >= _STEP_SIZE or not isinstance(item, Frequent)):
            yield Activity.of(run)
            run = []
        if isinstance(item, Frequent):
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
