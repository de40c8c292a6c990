"""A recording indexed for scoring: who follows whom when, who is guarded when, and each claim's `Life`.

Time here is the step, an event's place in the recording, since events at one instant still have an order.
The engine goes through events and keeps state. This shares none of that code or method: every fact is
a span of steps, and an exposure is the first step at which a share, a follow and a guard all hold.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import compress, pairwise
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from replay.recording import Recording
from replay.scoring.erasures import Erasures
from replay.scoring.pauses import Pauses, pauses_by_name
from replay.scoring.spans import END, Links, Spans, held
from scheduler.core.arrays import Bools, Ints, Longs, Texts, distinct, groups, texts
from scheduler.core.events import (
    SHARE,
    Activity,
    Change,
    Erase,
    Follow,
    Guard,
    Prebunk,
    Retract,
    Unfollow,
    Unguard,
)
from scheduler.core.network.holdout import held_out
from scheduler.core.network.ids import IdTable
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import NEVER

#: The time of what never happens. It is later than any other, and can still be doubled.
NOT_EVER = 2**61


class Life(NamedTuple):
    """A claim from a first share until it is forgotten or retracted."""

    claim: str
    #: The time of that first share.
    born: int
    #: The last instant at which an event can still find it remembered.
    ended: int
    #: Each sharer once for each identity, from their first share until they are erased or the life ends.
    sharers: Spans
    #: The first step after the life.
    until: int
    pauses: Pauses
    #: The time of the claim's first `prebunk` event or share. Nothing could be sent before it.
    known: int


class History:
    """Users are numbered in `names`: the graph's as in the graph, then those that only events name."""

    def __init__(
        self, recording: Recording, claim_ttl: int, guarded: Texts | None = None, holdout: float = 0.0
    ) -> None:
        shares, steps, changes, self.times = _split(recording)
        #: From the first event to the last.
        self.span = int(np.ptp(self.times)) if len(self.times) else 0
        self.names = _everyone(recording.graph, shares, changes, guarded)
        self.erasures = Erasures(self.names, changes)
        self.follows = _follows(recording.graph, self.names, changes, self.erasures)
        #: By step, when the event really happened: its time, or a share's `posted`.
        self.happened = self.times
        if len(late := np.flatnonzero((shares.posted != NEVER) & (shares.posted < shares.times))):
            self.happened = self.times.copy()
            self.happened[steps[late]] = shares.posted[late]
        #: A link from each user to themselves while they are guarded. One who is held out never is.
        self.guards = _guards(self.names, guarded, changes).into(~held_out(self.names.column, holdout))
        self.ever_guarded: Bools = np.diff(self.guards.indptr) > 0
        #: The lives of one claim stand together, oldest first.
        self.lives = list(self._lives(shares, steps, changes, claim_ttl))
        self._audience = self.follows.into(self.ever_guarded)
        self._earliest = np.full(len(self.erasures.user_of), END, np.int32)

    def reached(self, life: Life, hops: int) -> Spans:
        """When users, while guarded, have a sharer within `hops` upstream. A user's spans may overlap."""
        front = life.sharers
        for _ in range(hops - 1):
            front = self._merged(Spans.join(front, self.follows.cross(front)[1]))
        reached = self._audience.cross(front)[1]
        # Of a user's spans, the one that is reported first need not be the one that was posted first.
        return self.guards.cross(self._merged(reached) if self.happened is self.times else reached)[1]

    def identities(self, spans: Spans) -> Ints:
        return self.erasures.identities(spans.users, spans.since)

    def least(self, identities: Ints, values: Ints) -> tuple[Ints, Ints]:
        """Each identity once, ascending, with its least value. The cost follows the rows, not the users."""
        np.minimum.at(self._earliest, identities, values)
        each = distinct(identities[self._earliest[identities] == values])
        least = self._earliest[each]
        self._earliest[each] = END
        return each, least

    def first_lives(self) -> list[Life]:
        """Each claim's oldest life. A claim that is forgotten and shared again has not started again."""
        return list({life.claim: life for life in reversed(self.lives)}.values())

    def _merged(self, spans: Spans) -> Spans:
        """Fewer rows that cover the same steps: of a user's spans that last to the end, one is enough."""
        end = spans.until.max(initial=0)
        lasting = spans.until == end
        users, since = self.least(spans.users[lasting], spans.since[lasting])
        merged = Spans(users, since, np.full(len(users), end, np.int32))
        if lasting.all():
            return merged
        return Spans.join(merged, Spans(*np.unique(np.stack(spans.where(~lasting)), axis=1)))

    def _lives(self, shares: Activity, steps: Ints, changes: dict[int, Change], ttl: int) -> Iterator[Life]:
        retracted = {c.claim: step for step, c in reversed(changes.items()) if isinstance(c, Retract)}
        reviewed = {c.claim: c.time for c in reversed(changes.values()) if isinstance(c, Prebunk)}
        paused, users = pauses_by_name(changes), self.names.find(shares.users)
        is_dropped = self.erasures.is_erased(users, steps)
        encoded = shares.objects.dictionary_encode()
        claims = encoded.dictionary.to_pylist()
        for number, rows in groups(encoded.indices.to_numpy()):
            claim = claims[number]
            retraction, pauses = retracted.get(claim, END), Pauses.of(claim, paused)
            if not len(rows := rows[(steps[rows] < retraction) & ~is_dropped[rows]]):
                continue
            times, expiries = shares.times[rows], pauses.expiries(steps[rows], self.times, ttl, NOT_EVER)
            known = min(reviewed.get(claim, NOT_EVER), int(times[0]))
            for start, stop in pairwise([0, *np.flatnonzero(times[1:] > expiries[:-1]) + 1, len(rows)]):
                run, ended = rows[start:stop], int(expiries[stop - 1])
                until = int(np.searchsorted(self.times, ended, side="right"))
                if retraction < until:
                    ended, until = int(self.times[retraction]), retraction
                first = run[np.unique(self.erasures.identities(users[run], steps[run]), return_index=True)[1]]
                ends = np.minimum(self.erasures.next_after(users[first], steps[first]), until)
                sharers = Spans(users[first], steps[first], ends)
                yield Life(claim, int(times[start]), ended, sharers, until, pauses, known)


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


def _follows(graph: LoadedGraph, names: IdTable, changes: dict[int, Change], erasures: Erasures) -> Links:
    switches = defaultdict(list)
    for step, change in changes.items():
        if isinstance(change, (Follow, Unfollow)) and change.user != change.followee:
            switches[change.followee, change.user].append((step, isinstance(change, Follow)))
    indptr = np.pad(graph.indptr, (0, len(names) - graph.user_count), mode="edge")
    if not switches and not erasures.steps:
        return Links(indptr, Spans.always(graph.followers))

    untouched = np.ones(graph.edge_count, np.bool_)
    followees, followers = (names.find(texts(pair[end] for pair in switches)).tolist() for end in (0, 1))
    rows, known = [], np.ascontiguousarray(graph.followers).data
    for followee, follower, (pair, switched) in zip(followees, followers, switches.items(), strict=True):
        if erased := [(step, False) for name in pair for step in erasures.steps.get(name, ())]:
            steps = np.array([step for step, _ in switched], np.int32)
            dropped = erasures.is_erased(np.array([[followee], [follower]], np.int32), steps).any(axis=0)
            switched[:] = sorted([*compress(switched, np.ravel(~dropped)), *erased])
        stop = indptr.item(followee + 1)
        edge = bisect_left(known, follower, indptr.item(followee), stop)
        in_graph = edge < stop and known[edge] == follower
        if in_graph:
            untouched[edge] = False
        rows += [(followee, follower, *span) for span in held(in_graph, switched)]
    sources, *changing = np.array(rows, np.int32).reshape(-1, 4).T
    from_file, in_file = graph.followees()[untouched], Spans.always(graph.followers[untouched])
    if erasures.steps:
        first_erasure = erasures.next_after(*Spans.always(np.arange(len(names), dtype=np.int32))[:2])
        in_file = in_file._replace(until=np.minimum(first_erasure[from_file], first_erasure[in_file.users]))
    return Links.of(len(names), np.concatenate([from_file, sources]), Spans.join(in_file, Spans(*changing)))


def _guards(names: IdTable, guarded: Texts | None, changes: dict[int, Change]) -> Links:
    switches = defaultdict(list)
    for step, change in changes.items():
        if isinstance(change, (Guard, Unguard, Erase)):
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
