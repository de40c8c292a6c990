"""What happened to each guarded user, whatever was delivered."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from replay.recording import Recording
from replay.scoring.history import NOT_EVER, History, Life
from replay.scoring.spans import END, Spans
from scheduler.core.arrays import NO_INTS, Bools, Ints, Longs, Texts, distinct
from scheduler.core.settings import Settings


class Truth:
    """A row for each life of a claim and each guarded user who was exposed to it or shared it.

    Rows are in the order of their `keys`. Users are numbers in `names`, which for the graph's users are
    the graph's own. A user who is erased and returns is a new *identity*, with rows of its own. Of the
    settings only the TTL and the holdout decide a row.
    """

    def __init__(self, recording: Recording, settings: Settings, guarded: Texts | None = None) -> None:
        self.history = History(recording, settings.claim_ttl, guarded, settings.holdout)
        self.names = self.history.names
        self.lives = self.history.lives
        #: Everyone who is guarded at any time, ascending.
        self.guarded: Ints = np.flatnonzero(self.history.ever_guarded).astype(np.int32)

        # An event's *rank* is its place in the order in which things really happened.
        history = self.history
        by_rank = np.argsort(history.happened, kind="stable")
        self._happened_by_rank = history.happened[by_rank]
        self._rank = np.full(len(by_rank) + 1, END, np.int32)
        self._rank[by_rank] = np.arange(len(by_rank))
        parts = [(*[NO_INTS] * 5, NO_INTS > 0, NO_INTS > 0), *map(self._rows, self.lives)]
        columns = (np.concatenate(column) for column in zip(*parts, strict=True))
        identities, exposed, shared, due, reported, counted, before_review = columns
        #: The rows of life `i` are `bounds[i] : bounds[i + 1]`.
        self.bounds: Longs = np.cumsum([len(part[0]) for part in parts])
        del parts
        self.keys = self.key(self.life_numbers, identities)
        self.users: Ints = history.erasures.user_of[identities]
        happened, times = (np.append(each, NOT_EVER) for each in (self._happened_by_rank, history.times))
        #: When the exposure and the user's own first share really happened, or `NOT_EVER`.
        self.exposed: Longs = happened.take(exposed, mode="clip")
        self.shared: Longs = happened.take(shared, mode="clip")
        #: When the guarantee calls for the prebunk, and when the user's own share is reported, or `NOT_EVER`.
        #: They differ from the two above only through a pause or a share's `posted`.
        self.due, self.share_reported = self.exposed, self.shared
        if history.happened is not history.times or not np.array_equal(due, exposed):
            self.due, self.share_reported = times.take(due, mode="clip"), times.take(reported, mode="clip")
        #: Whether the user shared it at a time when they were guarded.
        self.shared_while_guarded: Bools = counted
        #: Whether the user was exposed before the claim was known. Such a row has no time in `exposed`.
        self.before_review: Bools = before_review

    @property
    def life_numbers(self) -> Longs:
        """By row."""
        return np.repeat(np.arange(len(self.lives)), np.diff(self.bounds))

    def key(self, lives: Longs, identities: Ints) -> Longs:
        return lives * len(self.history.erasures.user_of) + identities

    def exposures_of(self, user: str) -> list[tuple[int, str]]:
        """The time and claim of each, in order."""
        rows = np.flatnonzero((self.users == self.names.number(user)) & (self.exposed != NOT_EVER))
        claims = [self.lives[life].claim for life in self.bounds.searchsorted(rows, "right") - 1]
        return sorted(zip(self.exposed[rows].tolist(), claims, strict=True))

    def in_reach(self, horizon: int) -> Longs:
        """For each row with a prebunk `due`, in order: when its claim was first in reach and not paused."""
        history, times = self.history, [np.zeros(0, np.int64)]
        for life, start, stop in zip(self.lives, self.bounds, self.bounds[1:], strict=False):
            if len(keys := self.keys[start:stop][self.due[start:stop] != NOT_EVER]):
                reached = history.reached(life, horizon)
                identities, steps = history.least(history.identities(reached), reached.since)
                steps = steps[np.searchsorted(identities, keys % len(history.erasures.user_of))]
                times.append(history.times[life.pauses.next_unpaused(steps)])
        return np.concatenate(times)

    def _rows(self, life: Life) -> tuple[NDArray[Any], ...]:
        """Identities; the ranks of exposure and own share; the steps of `due` and own share; two flags."""
        history = self.history
        reached = history.reached(life, 1)
        sharers = life.sharers.where(history.ever_guarded[life.sharers.users])
        followers, own = history.identities(reached), history.identities(sharers)
        identities = distinct(np.concatenate([followers, own]))
        own_rows = np.searchsorted(identities, own)
        exposed, due, reported = np.full((3, len(identities)), END, np.int32)
        reported[own_rows] = sharers.since
        shared = self._rank.take(reported, mode="clip")

        each, ranks = history.least(followers, self._rank[reached.since])
        exposed[np.searchsorted(identities, each)] = ranks
        exposed[shared < exposed] = END
        each, steps = history.least(followers, self._owed_at(life, reached))
        due[np.searchsorted(identities, each)] = steps
        due[reported < due] = END

        counted = np.zeros(len(identities), np.bool_)
        counted[own_rows] = history.guards.touches(Spans(sharers.users, sharers.since, sharers.since + 1))
        before_review = exposed < self._happened_by_rank.searchsorted(life.known)
        exposed[before_review] = END
        return identities, exposed, shared, due, reported, counted, before_review

    def _owed_at(self, life: Life, exposures: Spans) -> Ints:
        """The step at which each exposure calls for a prebunk. After a pause, that may be none: `END`."""
        if not life.pauses.each:
            return exposures.since
        users, steps = exposures.users, life.pauses.next_unpaused(exposures.since)
        stands = steps < np.minimum(self.history.erasures.next_after(users, exposures.since), life.until)
        stands[stands] = self.history.guards.touches(Spans(users[stands], steps[stands], steps[stands] + 1))
        return np.where(stands, steps, END)
