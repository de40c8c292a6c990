"""Deliveries against the truth, as they stream by. It keeps eight bytes or less for each delivery.

A tick closes after the events at its instant, so a scheduled delivery is later than a share with the
same time, while the other deliveries are simultaneous with it. Hence the moment: twice the time, and one
more if scheduled.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from replay.scoring.measures import Score, Violations
from replay.scoring.spans import Spans
from replay.scoring.truth import NOT_EVER, Truth
from scheduler.core.arrays import Bools, Doubles, Ints, Longs, kernel
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.network.ids import IdTable
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER

_ROWS_AT_ONCE = 65_536


def score(truth: Truth, settings: Settings, deliveries: Iterable[Deliveries]) -> Score:
    """Judge one run. Its outputs must follow each other in time; within one, any order will do."""
    judge = _Judge(truth, settings)
    for part in _gathered(deliveries):
        judge.hear(part)
    return judge.verdict()


def _gathered(deliveries: Iterable[Deliveries]) -> Iterator[Deliveries]:
    """Many small outputs as one, since each costs dozens of array operations whatever its size."""
    waiting: list[Deliveries] = []
    size = 0
    for part in filter(len, deliveries):
        if waiting and (size >= _ROWS_AT_ONCE or part.names is not waiting[-1].names):
            yield Deliveries.join(waiting)
            waiting, size = [], 0
        waiting.append(part)
        size += len(part) + len(part.subjects)
    if waiting:
        yield Deliveries.join(waiting)


class _Judge:
    def __init__(self, truth: Truth, settings: Settings) -> None:
        self._truth = truth
        self._tick = settings.tick
        self._log_decay = math.log(settings.beta) / settings.tick
        self._lives = _LifeIndex(truth)
        #: The deliverer's numbering of users, and the truth's number for each.
        self._their_names: IdTable | None = None
        self._numbers = np.zeros(0, np.int32)
        self._last = np.full(len(truth.names), NEVER, np.int64)
        self._load, self._peak = np.zeros((2, len(truth.names)))
        #: By row of the truth, the moment of its first delivery.
        self._first = np.full(len(truth.keys), 2 * NOT_EVER, np.int64)
        #: The keys of the deliveries that have no row: the user was never exposed and never shared.
        self._idle = [np.zeros(0, np.int64)]
        self._reasons = np.zeros(len(Reason), np.int64)
        self._matched = self._after_share = self._stray = 0

    def hear(self, deliveries: Deliveries) -> None:
        truth = self._truth
        order = np.argsort(deliveries.rows["time"], kind="stable")
        times, reasons = deliveries.rows["time"][order], deliveries.rows["reason"][order]
        users = self._translated(deliveries.names)[deliveries.rows["user"][order]]
        self._reasons += np.bincount(reasons, minlength=len(Reason))
        if not _add_loads(users, times, self._log_decay, self._last, self._load, self._peak):
            raise ValueError("a user's deliveries must come in the order of their times")

        moments = 2 * times + (reasons == Reason.SCHEDULED)
        lives = self._lives.active(deliveries, order, moments)
        proper = (lives >= 0) & (users >= 0)
        proper[proper] = self._guarded(users[proper], moments[proper])
        self._stray += int(np.count_nonzero(~proper))

        keys = truth.key(lives, users)
        # Sorted keys make the search walk through memory instead of jumping about.
        chosen = np.flatnonzero(proper)
        chosen = chosen[np.argsort(keys[chosen])]
        rows = np.searchsorted(truth.keys, keys[chosen])
        found = rows < len(truth.keys)
        found[found] = truth.keys[rows[found]] == keys[chosen[found]]
        self._idle.append(keys[chosen[~found]])

        rows, chosen = rows[found], chosen[found]
        # At the instant of the user's own share, only a real exposure shows that a prebunk came first.
        unfounded = (reasons[chosen] == Reason.EXPOSED) & (truth.exposed[rows] == NOT_EVER)
        moments = moments[chosen] + unfounded
        self._after_share += int(np.count_nonzero(moments > 2 * truth.shared[rows]))
        self._matched += len(rows)
        np.minimum.at(self._first, rows, moments)

    def verdict(self) -> Score:
        truth, first = self._truth, self._first
        idle = np.concatenate(self._idle)
        self._idle.clear()
        idle.sort()
        repeated = np.count_nonzero(idle[1:] == idle[:-1]) + self._matched
        del idle
        repeated -= np.count_nonzero(first != 2 * NOT_EVER)

        exposed = truth.exposed != NOT_EVER
        in_time = exposed & (first <= 2 * truth.exposed)
        sharers = np.flatnonzero(truth.shared_while_guarded)
        preceded = first[sharers] <= 2 * truth.shared[sharers]
        exposures, served = int(np.count_nonzero(exposed)), int(np.count_nonzero(in_time))
        return Score(
            tick=self._tick,
            peaks=self._peak[truth.guarded],
            reasons={reason.label: int(self._reasons[reason]) for reason in Reason},
            exposures=exposures,
            lead_times=truth.exposed[in_time] - (first[in_time] >> 1),
            shares=len(sharers),
            shares_preceded=int(np.count_nonzero(preceded)),
            unreachable=int(np.count_nonzero(~preceded & ~exposed[sharers])),
            unneeded=int(self._reasons.sum()) - served,
            violations=Violations(exposures - served, int(repeated), self._after_share, self._stray),
        )

    def _translated(self, names: IdTable) -> Ints:
        """The truth's number of each of `names`, which may have grown since the last call."""
        known = self._numbers if names is self._their_names else self._numbers[:0]
        if len(known) < len(names):
            known = np.concatenate([known, self._truth.names.find(names.column[len(known) :])])
        self._their_names, self._numbers = names, known
        return known

    def _guarded(self, users: Ints, moments: Longs) -> Bools:
        """Whether each user was guarded at a step of that instant or, at a tick, after the last of them."""
        history = self._truth.history
        until = np.searchsorted(history.times, moments >> 1, side="right").astype(np.int32)
        since = np.searchsorted(history.times, (moments + 1) >> 1, side="left").astype(np.int32)
        return history.guards.touches(Spans(users, np.minimum(since, until - 1), until))


class _LifeIndex:
    """Finds the life of a claim at a moment, from the claim's id and not from what the engine says of it."""

    def __init__(self, truth: Truth) -> None:
        self._numbers: dict[str, int] = {}
        claims = [self._numbers.setdefault(life.claim, len(self._numbers)) for life in truth.lives]
        born = np.array([life.born for life in truth.lives], np.int64)
        self._births = np.sort(born)
        self._keys = self._key(np.array(claims, np.int64), born)
        # The last entries serve the index -1, which stands for no life.
        self._claims = np.array([*claims, -1])
        self._ended = np.array([*(life.ended for life in truth.lives), NEVER])

    def active(self, deliveries: Deliveries, order: Longs, moments: Longs) -> Longs:
        """For the rows in `order`, the life of the claim, or -1 if it had none then."""
        numbers = np.array([self._numbers.get(subject.claim, -1) for subject in deliveries.subjects])
        claims = numbers[deliveries.rows["subject"][order]]
        lives = np.searchsorted(self._keys, self._key(claims, moments >> 1), side="right") - 1
        return np.where((self._claims[lives] == claims) & (moments <= 2 * self._ended[lives]), lives, -1)

    def _key(self, claims: Longs, times: Longs) -> Longs:
        """Sorts by claim, then by time. A time's rank among the births is all that matters, and it fits."""
        return claims * (len(self._births) + 1) + np.searchsorted(self._births, times, side="right")


@kernel
def _add_loads(
    users: Ints, times: Longs, log_decay: float, last: Longs, load: Doubles, peak: Doubles
) -> bool:
    """Pour each delivery into its user's leaky bucket. False if time ran backwards for one."""
    for row in range(len(users)):
        user = users[row]
        if user < 0:
            continue
        if times[row] < last[user]:
            return False
        load[user] = load[user] * math.exp(log_decay * (times[row] - last[user])) + 1
        last[user] = times[row]
        peak[user] = max(peak[user], load[user])
    return True
