"""Figures about pushes, the deliveries that may interrupt: how many there are, and what they come before.

The *spread* of a share that follows an exposure is 1 plus the users whom it is the first to expose, guarded
or not, times its claim's harm. It is *covered* if its sharer had a push for the claim first.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from replay.recording import Recording
from replay.scoring import NOT_EVER, Score, Truth, score
from replay.scoring.history import History, Life
from scheduler.core.arrays import Ints, Longs, kernel
from scheduler.core.contents import present_harm
from scheduler.core.deliveries import Deliveries
from scheduler.core.events import Prebunk
from scheduler.core.ledger.profiles import UserZones
from scheduler.core.network.ids import IdTable
from scheduler.core.settings import Settings
from scheduler.core.units import MINUTE

#: Deliveries are counted this many at a time, since most batches of a replay are tiny.
_ROWS_PER_COUNT = 1 << 16


class Pushes(NamedTuple):
    """The field names are the keys in `--json`."""

    pushes: int
    #: Over the local days on which a user had any.
    pushes_per_user_day_median: int
    pushes_per_user_day_p99: int
    busiest_minute: int
    #: The part of all spread.
    spread_covered: float
    shares_preceded_by_push: int


class Run(NamedTuple):
    """All that is measured of one replay."""

    score: Score
    pushes: Pushes

    @property
    def pushed_share(self) -> float:
        """The part of the shares that a push preceded."""
        return self.pushes.shares_preceded_by_push / max(self.score.shares, 1)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return self.score.summary() | self.pushes._asdict()


class Spread:
    """Guarded users' first shares of each claim, and the spread of each."""

    def __init__(self, recording: Recording, truth: Truth) -> None:
        self.truth, rows = truth, np.flatnonzero(truth.shared_while_guarded)
        lives = truth.bounds.searchsorted(rows, "right") - 1
        #: By share: a key for its claim's life and its user, its time, and its spread.
        self.keys, self.times = lives << 32 | truth.users[rows], truth.shared[rows]
        self.spread = np.zeros(len(rows))
        announced = {
            e.claim: e.content for e in recording.events if isinstance(e, Prebunk) and e.content.harm
        }
        for number, life in enumerate(truth.lives):
            own = slice(*lives.searchsorted([number, number + 1]))
            identities, counts = _newly_exposed(truth.history, life)
            places = truth.key(np.full(len(counts), number), identities).searchsorted(truth.keys[rows[own]])
            harm = present_harm(recording.catalogue.get(life.claim), announced.get(life.claim))
            self.spread[own] = harm * (1 + counts[places]) * (truth.exposed[rows[own]] != NOT_EVER)


def _newly_exposed(history: History, life: Life) -> tuple[Ints, Longs]:
    """The sharers' identities, ascending, and how many users each was the first to expose."""
    sharers, (causes, reached) = history.identities(life.sharers), history.follows.cross(life.sharers)
    followers = history.identities(reached)
    each, first = history.least(np.append(followers, sharers), np.append(reached.since, life.sharers.since))
    counts = np.bincount(causes[reached.since == first[each.searchsorted(followers)]], minlength=len(sharers))
    return np.sort(sharers), counts[np.argsort(sharers)]


def judged(spread: Spread, settings: Settings, deliveries: Iterable[Deliveries]) -> Run:
    counter = _PushCounter(spread, settings)
    return Run(score(spread.truth, settings, counter.watch(deliveries)), counter.result())


class _PushCounter:
    """Counts one run's pushes. Each user's must come in the order of their times."""

    def __init__(self, spread: Spread, settings: Settings) -> None:
        self._spread, self._names = spread, spread.truth.names
        self._zones = UserZones(self._names, settings)
        self._lives = {(life.claim, life.born): number for number, life in enumerate(spread.truth.lives)}
        #: The distinct keys of the shares, and the time of the first push for each.
        self._keys = np.unique(spread.keys)
        self._first = np.full(len(self._keys), NOT_EVER)
        #: By user, their latest day with a push and its count. By n, the user-days with at least n pushes.
        self._day, self._today = np.zeros((2, len(self._names)), np.int64)
        self._at_least: Counter[int] = Counter()
        self._by_minute: Counter[int] = Counter()

    def watch(self, deliveries: Iterable[Deliveries]) -> Iterator[Deliveries]:
        """The same deliveries, counted as they pass."""
        waiting: dict[IdTable, list[Deliveries]] = defaultdict(list)
        rows = 0
        for part in deliveries:
            waiting[part.names].append(part)
            if (rows := rows + len(part)) >= _ROWS_PER_COUNT:
                self._count(waiting)
                waiting, rows = defaultdict(list), 0
            yield part
        self._count(waiting)

    def result(self) -> Pushes:
        spread, days = self._spread, self._at_least[1]
        covered = self._first[self._keys.searchsorted(spread.keys)] <= spread.times
        total = spread.spread.sum()
        median, p99 = (sum(n * 100 > days * above for n in self._at_least.values()) for above in (50, 1))
        return Pushes(
            *(self._by_minute.total(), median, p99, max(self._by_minute.values(), default=0)),
            spread_covered=float(spread.spread[covered].sum() / total) if total else 0.0,
            shares_preceded_by_push=int(np.count_nonzero(covered)),
        )

    def _count(self, by_table: dict[IdTable, list[Deliveries]]) -> None:
        # Oldest table first: an engine changes to a table of its own when it meets its first new id.
        for part in map(Deliveries.join, by_table.values()):
            rows = part[~part.rows["silent"]].rows
            users, times = self._names.find(part.names.texts(rows["user"])), rows["decided"].copy()
            nth = _number_in_day(users, self._zones.local(users, times)[0], self._day, self._today)
            for counter, values in ((self._at_least, nth), (self._by_minute, times // MINUTE)):
                each, counts = np.unique(values, return_counts=True)
                counter.update(dict(zip(each.tolist(), counts.tolist(), strict=True)))
            lives = np.array([self._lives.get(subject[:2], -1) for subject in part.subjects], np.int64)
            keys = lives[rows["subject"]] << 32 | users
            places = self._keys.searchsorted(keys)
            is_shared = self._keys.searchsorted(keys, "right") > places
            np.minimum.at(self._first, places[is_shared], times[is_shared])


@kernel
def _number_in_day(users: Ints, days: Longs, latest_day: Longs, today: Longs) -> Longs:
    """For each push, how many its user has had on that day, including it."""
    numbers = np.empty(len(users), np.int64)
    for row, user in enumerate(users):
        today[user] = numbers[row] = 1 + today[user] * (days[row] == latest_day[user])
        latest_day[user] = days[row]
    return numbers
