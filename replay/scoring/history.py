"""A recording indexed for scoring: who follows whom when, who is guarded when, and each claim's `Life`.

Time here is the step, an event's place in the recording, since events at one instant still have an order.
The engine goes through events and keeps state. This shares none of that code or method: every fact is
a span of steps, and an exposure is the first step at which a share, a follow and a guard all hold.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from replay.recording import Recording
from scheduler.core.arrays import Bools, Ints, Longs, Texts, distinct, groups, texts
from scheduler.core.events import SHARE, Activity, Change, Follow, Guard, Retract, Unfollow, Unguard
from scheduler.core.network.holdout import held_out
from scheduler.core.network.ids import IdTable
from scheduler.core.network.loaded_graph import LoadedGraph

#: The steps before the first event and after the last.
START, END = -1, int(np.iinfo(np.int32).max)


class Spans(NamedTuple):
    """Row by row, a user and when something is true of them: from step `since` to just before `until`."""

    users: Ints
    since: Ints
    until: Ints

    @classmethod
    def join(cls, *parts: "Spans") -> "Spans":
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    @classmethod
    def always(cls, users: Ints) -> "Spans":
        """The two constant columns take no memory."""
        return cls(users, *(np.broadcast_to(np.int32(step), len(users)) for step in (START, END)))

    def where(self, rows: Bools | Longs) -> "Spans":
        return Spans(self.users[rows], self.since[rows], self.until[rows])


@dataclass(frozen=True, eq=False)
class Links:
    """A graph whose edges come and go: those from user `u` are rows `indptr[u] : indptr[u + 1]` of `to`."""

    indptr: Ints
    to: Spans

    @classmethod
    def of(cls, user_count: int, sources: Ints, to: Spans) -> "Links":
        order = np.argsort(sources, kind="stable")
        indptr = np.searchsorted(sources[order], np.arange(user_count + 1)).astype(np.int32)
        return cls(indptr, to.where(order))

    def into(self, wanted: Bools) -> "Links":
        """Only the links to these users."""
        if wanted.all():
            return self
        kept = np.flatnonzero(wanted[self.to.users])
        return Links(np.searchsorted(kept, self.indptr).astype(np.int32), self.to.where(kept))

    def cross(self, spans: Spans) -> tuple[Longs, Spans]:
        """Where each span leads while both it and the link hold, and the row that each result came from."""
        first = self.indptr[spans.users]
        counts = self.indptr[spans.users + 1] - first
        rows = np.repeat(np.arange(len(counts)), counts)
        links = self.to.where(np.arange(len(rows)) + (first - (np.cumsum(counts) - counts))[rows])
        since, until = np.maximum(spans.since[rows], links.since), np.minimum(spans.until[rows], links.until)
        reached, overlap = Spans(links.users, since, until), since < until
        return (rows, reached) if overlap.all() else (rows[overlap], reached.where(overlap))

    def touches(self, spans: Spans) -> Bools:
        """By span, whether any link leads on from it."""
        touched = np.zeros(len(spans.users), np.bool_)
        touched[self.cross(spans)[0]] = True
        return touched


def held(at_start: bool, switches: Iterable[tuple[int, bool]]) -> Iterator[tuple[int, int]]:
    """The spans in which something is on, from the steps at which it was switched on or off."""
    since = START if at_start else None
    for step, on in switches:
        if on and since is None:
            since = step
        elif not on and since is not None:
            yield since, step
            since = None
    if since is not None:
        yield since, END


class Life(NamedTuple):
    """A claim from a first share until it is forgotten or retracted."""

    claim: str
    #: The time of that first share.
    born: int
    #: The last instant at which an event can still find it remembered.
    ended: int
    #: Each sharer once, by number, from their first share to the end of the life.
    sharers: Spans


class History:
    """Users are numbered in `names`: the graph's as in the graph, then those that only events name."""

    def __init__(
        self, recording: Recording, claim_ttl: int, guarded: Texts | None = None, holdout: float = 0.0
    ) -> None:
        shares, steps, changes, self.times = _split(recording)
        self.names = _everyone(recording.graph, shares, changes, guarded)
        self.follows = _follows(recording.graph, self.names, changes)
        #: A link from each user to themselves while they are guarded. One who is held out never is.
        self.guards = _guards(self.names, guarded, changes).into(~held_out(self.names.column, holdout))
        self.ever_guarded: Bools = np.diff(self.guards.indptr) > 0
        #: The lives of one claim stand together, oldest first.
        self.lives = list(self._lives(shares, steps, changes, claim_ttl))
        self._audience = self.follows.into(self.ever_guarded)
        self._earliest = np.full(len(self.names), END, np.int32)

    def first_reached(self, life: Life, hops: int) -> tuple[Ints, Ints]:
        """The users, ascending, who while guarded have a sharer within `hops` upstream, and from when."""
        front = life.sharers
        for _ in range(hops - 1):
            front = self._merged(Spans.join(front, self.follows.cross(front)[1]))
        reached = self._merged(self._audience.cross(front)[1])
        return self._firsts(self.guards.cross(reached)[1])

    def first_lives(self) -> list[Life]:
        """Each claim's oldest life. A claim that is forgotten and shared again has not started again."""
        return list({life.claim: life for life in reversed(self.lives)}.values())

    def _merged(self, spans: Spans) -> Spans:
        """Fewer rows that cover the same steps: of a user's spans that last to the end, one is enough."""
        end = spans.until.max(initial=0)
        lasting = spans.until == end
        users, since = self._firsts(spans.where(lasting))
        merged = Spans(users, since, np.full(len(users), end, np.int32))
        if lasting.all():
            return merged
        return Spans.join(merged, Spans(*np.unique(np.stack(spans.where(~lasting)), axis=1)))

    def _firsts(self, spans: Spans) -> tuple[Ints, Ints]:
        """Each user once, with their earliest step. The cost follows the spans, not the number of users."""
        np.minimum.at(self._earliest, spans.users, spans.since)
        users = distinct(spans.users[self._earliest[spans.users] == spans.since])
        since = self._earliest[users]
        self._earliest[users] = END
        return users, since

    def _lives(self, shares: Activity, steps: Ints, changes: dict[int, Change], ttl: int) -> Iterator[Life]:
        retracted = {c.claim: step for step, c in reversed(changes.items()) if isinstance(c, Retract)}
        users = self.names.find(shares.users)
        encoded = shares.objects.dictionary_encode()
        claims = encoded.dictionary.to_pylist()
        for number, rows in groups(encoded.indices.to_numpy()):
            retraction = retracted.get(claims[number], END)
            rows = rows[steps[rows] < retraction]
            if not len(rows):
                continue
            for run in np.split(rows, np.flatnonzero(np.diff(shares.times[rows]) > ttl) + 1):
                ended = int(shares.times[run[-1]]) + ttl
                until = int(np.searchsorted(self.times, ended, side="right"))
                if retraction < until:
                    ended, until = int(self.times[retraction]), retraction
                sharers, first = np.unique(users[run], return_index=True)
                spans = Spans(sharers, steps[run[first]], np.full(len(sharers), until, np.int32))
                yield Life(claims[number], int(shares.times[run[0]]), ended, spans)


def _split(recording: Recording) -> tuple[Activity, Ints, dict[int, Change], Longs]:
    """All shares and their steps, the other events by step, and the time of every step."""
    changes: dict[int, Change] = {}
    shares, step = recording.shares(), 0
    for item in recording.events:
        if not isinstance(item, Activity):
            changes[step] = item
        elif len(rows := np.flatnonzero(item.kinds != SHARE)):
            changes.update(zip((step + rows).tolist(), cast(Iterable[Change], item[rows]), strict=True))
        step += len(item) if isinstance(item, Activity) else 1
    steps = np.delete(np.arange(step, dtype=np.int32), list(changes))
    times = np.empty(step, np.int64)
    times[steps] = shares.times
    times[list(changes)] = [change.time for change in changes.values()]
    if (np.diff(times) < 0).any():
        raise ValueError("a recording's events must be in the order of their times")
    return shares, steps, changes, times


def _everyone(
    graph: LoadedGraph, shares: Activity, changes: dict[int, Change], guarded: Texts | None
) -> IdTable:
    named = [getattr(change, role, None) for change in changes.values() for role in ("user", "followee")]
    columns = [shares.users, texts(name for name in named if name is not None)]
    ids = pa.concat_arrays(columns if guarded is None else [*columns, guarded])
    others = pc.unique(ids.filter(graph.names.find(ids) < 0))
    return IdTable(pa.concat_arrays([graph.ids, others])) if len(others) else graph.names


def _follows(graph: LoadedGraph, names: IdTable, changes: dict[int, Change]) -> Links:
    switches = defaultdict(list)
    for step, change in changes.items():
        if isinstance(change, (Follow, Unfollow)) and change.user != change.followee:
            switches[change.followee, change.user].append((step, isinstance(change, Follow)))
    indptr = np.pad(graph.indptr, (0, len(names) - graph.user_count), mode="edge")
    if not switches:
        return Links(indptr, Spans.always(graph.followers))

    untouched = np.ones(graph.edge_count, np.bool_)
    followees, followers = (names.find(texts(ends)).tolist() for ends in zip(*switches, strict=True))
    rows, known = [], np.ascontiguousarray(graph.followers).data
    for followee, follower, switched in zip(followees, followers, switches.values(), strict=True):
        stop = indptr.item(followee + 1)
        edge = bisect_left(known, follower, indptr.item(followee), stop)
        in_graph = edge < stop and known[edge] == follower
        if in_graph:
            untouched[edge] = False
        rows += [(followee, follower, *span) for span in held(in_graph, switched)]
    sources, *changing = np.array(rows, np.int32).reshape(-1, 4).T
    to = Spans.join(Spans.always(graph.followers[untouched]), Spans(*changing))
    return Links.of(len(names), np.concatenate([graph.followees()[untouched], sources]), to)


def _guards(names: IdTable, guarded: Texts | None, changes: dict[int, Change]) -> Links:
    switches = defaultdict(list)
    for step, change in changes.items():
        if isinstance(change, (Guard, Unguard)):
            switches[change.user].append((step, isinstance(change, Guard)))
    throughout = np.full(len(names), guarded is None)
    if guarded is not None:
        throughout[names.find(guarded)] = True
    rows = []
    for user, switched in zip(names.find(texts(switches)).tolist(), switches.values(), strict=True):
        rows += [(user, *span) for span in held(bool(throughout[user]), switched)]
        throughout[user] = False
    changing = Spans(*np.array(rows, np.int32).reshape(-1, 3).T)
    to = Spans.join(Spans.always(np.flatnonzero(throughout).astype(np.int32)), changing)
    return Links.of(len(names), to.users, to)
