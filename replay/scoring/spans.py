"""Facts that hold for a span of *steps*. A step is an event's place in a recording."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scheduler.core.arrays import Bools, Ints, Longs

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
