"""What happened to each guarded user, whatever was delivered."""

import numpy as np

from replay.recording import Recording
from replay.scoring.history import END, History, Life, Spans
from scheduler.core.arrays import NO_INTS, Bools, Ints, Longs, Texts, distinct
from scheduler.core.settings import Settings

#: The time of what never happens. It is later than any other, and can still be doubled.
NOT_EVER = 2**61


class Truth:
    """A row for each life of a claim and each guarded user who was exposed to it or shared it.

    Rows are in the order of their `keys`. Users are numbers in `names`, which for the graph's users are
    the graph's own. Of the settings only the TTL and the holdout decide a row.
    """

    def __init__(self, recording: Recording, settings: Settings, guarded: Texts | None = None) -> None:
        self.history = History(recording, settings.claim_ttl, guarded, settings.holdout)
        self.names = self.history.names
        self.lives = self.history.lives
        #: Everyone who is guarded at any time, ascending.
        self.guarded: Ints = np.flatnonzero(self.history.ever_guarded).astype(np.int32)

        parts = [(NO_INTS, NO_INTS, NO_INTS, NO_INTS > 0), *map(self._rows, self.lives)]
        users, exposed, shared, counted = (np.concatenate(column) for column in zip(*parts, strict=True))
        #: The rows of life `i` are `bounds[i] : bounds[i + 1]`.
        self.bounds: Longs = np.cumsum([len(part[0]) for part in parts])
        del parts
        self.keys = self.key(np.repeat(np.arange(len(self.lives)), np.diff(self.bounds)), users)
        self.users: Ints = users
        times = np.append(self.history.times, NOT_EVER)
        #: The times of the exposure and of the user's own first share, or `NOT_EVER`.
        self.exposed: Longs = times.take(exposed, mode="clip")
        self.shared: Longs = times.take(shared, mode="clip")
        #: Whether the user shared it at a time when they were guarded.
        self.shared_while_guarded: Bools = counted

    def key(self, lives: Longs, users: Ints) -> Longs:
        return lives * len(self.names) + users

    def exposures_of(self, user: str) -> list[tuple[int, str]]:
        """The time and claim of each, in order."""
        rows = np.flatnonzero((self.users == self.names.number(user)) & (self.exposed != NOT_EVER))
        claims = [self.lives[life].claim for life in self.keys[rows] // len(self.names)]
        return sorted(zip(self.exposed[rows].tolist(), claims, strict=True))

    def in_reach(self, horizon: int) -> Longs:
        """For each exposure, in the order of the rows, when its claim first came in reach."""
        times = [np.zeros(0, np.int64)]
        for life, start, stop in zip(self.lives, self.bounds, self.bounds[1:], strict=False):
            exposed = self.users[start:stop][self.exposed[start:stop] != NOT_EVER]
            if len(exposed):
                users, steps = self.history.first_reached(life, horizon)
                times.append(self.history.times[steps[np.searchsorted(users, exposed)]])
        return np.concatenate(times)

    def _rows(self, life: Life) -> tuple[Ints, Ints, Ints, Bools]:
        """Users, the steps of exposure and own share (or `END`), and whether guarded at that share."""
        reached, steps = self.history.first_reached(life, 1)
        sharers = life.sharers.where(self.history.ever_guarded[life.sharers.users])
        users = distinct(np.concatenate([reached, sharers.users]))
        exposed, shared = np.full((2, len(users)), END, np.int32)
        exposed[np.searchsorted(users, reached)] = steps
        own = np.searchsorted(users, sharers.users)
        shared[own] = sharers.since
        exposed[shared < exposed] = END
        counted = np.zeros(len(users), np.bool_)
        counted[own] = self.history.guards.touches(Spans(sharers.users, sharers.since, sharers.since + 1))
        return users, exposed, shared, counted
