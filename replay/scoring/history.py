"""A recording rearranged for judging: who follows whom when, who is guarded when, and each claim's lives.

The engine steps through events and keeps state. This shares none of that code or method: every fact is
a span of steps, and an exposure is the first step at which three spans overlap.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from replay.recording import Recording
from replay.scoring.spans import END, Links, Spans, held
from scheduler.core.arrays import Bools, Ints, Longs, Texts, groups, texts
from scheduler.core.events import Change, Follow, Guard, Retract, Shares, Unfollow, Unguard
from scheduler.core.network.ids import IdTable
from scheduler.core.network.loaded_graph import LoadedGraph


class Life(NamedTuple):
    """A claim from a first share until it is forgotten or retracted."""

    claim: str
    born: int
    #: The last instant at which an event can still find it remembered.
    ended: int
    #: Each sharer once, by number, from their first share to the end of the life.
    sharers: Spans


class History:
    """Users are numbered in `names`: the graph's as in the graph, then those that only events name."""

    def __init__(self, recording: Recording, claim_ttl: int, guarded: Texts | None = None) -> None:
        shares, steps, changes, self.times = _split(recording)
        self.names = _everyone(recording.graph, shares, changes, guarded)
        self.follows = _follows(recording.graph, self.names, changes)
        #: A link from each user to themselves while they are guarded.
        self.guards = _guards(self.names, guarded, changes)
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

    def _merged(self, spans: Spans) -> Spans:
        """Fewer rows that cover the same steps: of a user's spans that last to the end, one is enough."""
        end = spans.until.max(initial=0)
        lasting = spans.until == end
        users, since = self._firsts(spans if lasting.all() else spans.where(lasting))
        merged = Spans(users, since, np.full(len(users), end, np.int32))
        if lasting.all():
            return merged
        return Spans.join(merged, Spans(*np.unique(np.stack(spans.where(~lasting)), axis=1)))

    def _firsts(self, spans: Spans) -> tuple[Ints, Ints]:
        """Each user once, with their earliest step. The cost follows the spans, not the number of users."""
        np.minimum.at(self._earliest, spans.users, spans.since)
        users = np.sort(spans.users[self._earliest[spans.users] == spans.since])
        users = users[np.diff(users, prepend=-1) != 0]
        since = self._earliest[users]
        self._earliest[users] = END
        return users, since

    def _lives(self, shares: Shares, steps: Ints, changes: dict[int, Change], ttl: int) -> Iterator[Life]:
        retracted = {c.claim: step for step, c in reversed(changes.items()) if isinstance(c, Retract)}
        users = self.names.find(shares.users)
        encoded = shares.claims.dictionary_encode()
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


def _split(recording: Recording) -> tuple[Shares, Ints, dict[int, Change], Longs]:
    """All shares and their steps, the other events by step, and the time of every step."""
    runs, changes, step = [Shares.of([])], {}, 0
    for batch in recording.events:
        if isinstance(batch, Shares):
            runs.append(batch)
            step += len(batch)
        else:
            changes[step] = batch
            step += 1
    shares = Shares(
        pa.concat_arrays([run.users for run in runs]),
        pa.concat_arrays([run.claims for run in runs]),
        np.concatenate([run.times for run in runs]),
    )
    steps = np.delete(np.arange(step, dtype=np.int32), list(changes))
    times = np.empty(step, np.int64)
    times[steps] = shares.times
    times[list(changes)] = [change.time for change in changes.values()]
    if (np.diff(times) < 0).any():
        raise ValueError("a recording's events must be in the order of their times")
    return shares, steps, changes, times


def _everyone(
    graph: LoadedGraph, shares: Shares, changes: dict[int, Change], guarded: Texts | None
) -> IdTable:
    named = [getattr(change, role, None) for change in changes.values() for role in ("user", "followee")]
    columns = [shares.users, texts(name for name in named if name is not None)]
    ids = pa.concat_arrays(columns if guarded is None else [*columns, guarded])
    others = pc.unique(ids.filter(graph.names.find(ids) < 0))
    return IdTable(pa.concat_arrays([graph.ids, others])) if len(others) else graph.names


def _follows(graph: LoadedGraph, names: IdTable, changes: dict[int, Change]) -> Links:
    switches = defaultdict(list)
    for step, change in changes.items():
        if isinstance(change, Follow | Unfollow) and change.user != change.followee:
            switches[change.followee, change.user].append((step, isinstance(change, Follow)))
    indptr = np.pad(graph.indptr, (0, len(names) - graph.user_count), mode="edge")
    if not switches:
        return Links(indptr, Spans.always(graph.followers))

    untouched = np.ones(graph.edge_count, np.bool_)
    followees, followers = (names.find(texts(ends)).tolist() for ends in zip(*switches, strict=True))
    rows = []
    for followee, follower, switched in zip(followees, followers, switches.values(), strict=True):
        start, stop = indptr[followee : followee + 2]
        edge = start + np.searchsorted(graph.followers[start:stop], follower)
        in_graph = bool(edge < stop and graph.followers[edge] == follower)
        if in_graph:
            untouched[edge] = False
        rows += [(followee, follower, *span) for span in held(in_graph, switched)]
    sources, *changing = np.array(rows, np.int32).reshape(-1, 4).T
    to = Spans.join(Spans.always(graph.followers[untouched]), Spans(*changing))
    return Links.of(len(names), np.concatenate([graph.followees()[untouched], sources]), to)


def _guards(names: IdTable, guarded: Texts | None, changes: dict[int, Change]) -> Links:
    switches = defaultdict(list)
    for step, change in changes.items():
        if isinstance(change, Guard | Unguard):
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
