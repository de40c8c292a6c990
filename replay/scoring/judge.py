"""Scores one run's deliveries against the `Truth`, keeping eight bytes or less for each delivery.

docs/replay.md defines each measure. A tick closes after the events at its instant, so a scheduled delivery
is later than a share with the same time, while the other deliveries are simultaneous with it. To order
them, a *moment* is twice the time, plus one if the delivery is scheduled.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from replay.scoring.history import NOT_EVER
from replay.scoring.spans import Spans
from replay.scoring.truth import Truth
from scheduler.core.arrays import Bools, Doubles, Ints, Longs, groups, kernel
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.network.ids import IdTable
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER, SECOND


class Violations(NamedTuple):
    """Breaches of the guarantee."""

    #: Exposures whose prebunk came after them, or after the end of their pause, or never.
    late: int = 0
    #: Prebunks beyond the first for one user, while the claim was remembered.
    repeated: int = 0
    #: Prebunks for a claim that the user had already shared.
    after_share: int = 0
    #: Prebunks for a user who was not guarded, or for a claim that was not active or was paused.
    stray: int = 0

    @property
    def total(self) -> int:
        return sum(self)


@dataclass(frozen=True, eq=False)
class Score:
    """A ratio whose denominator is 0 is given as 0. Durations are in microseconds."""

    tick: int
    #: The peak load of each user in `Truth.guarded`.
    peaks: Doubles
    #: Deliveries by the label of their reason.
    reasons: dict[str, int]
    exposures: int
    #: For each exposure that had its prebunk in time, how long before.
    lead_times: Longs
    #: First shares of a claim by guarded users; those after a prebunk; those with no exposure or prebunk.
    shares: int
    shares_preceded: int
    unreachable: int
    #: Prebunks that no exposure followed.
    unneeded: int
    violations: Violations
    #: Deliveries that may not interrupt, if there are quiet hours or a cap.
    silent: int | None = None
    #: Exposures from before their claim's first review. No other measure counts them as exposures.
    before_review: int = 0

    @property
    def peak_load(self) -> float:
        """The mean over guarded users."""
        return _ratio(float(self.peaks.sum()), len(self.peaks))

    @property
    def deliveries(self) -> int:
        return sum(self.reasons.values())

    @property
    def deliveries_per_user(self) -> float:
        return _ratio(self.deliveries, len(self.peaks))

    @property
    def warned(self) -> int:
        """Exposures whose prebunk came at least one tick ahead."""
        return int(np.count_nonzero(self.lead_times >= self.tick))

    @property
    def warned_share(self) -> float:
        return _ratio(self.warned, self.exposures)

    @property
    def median_lead(self) -> int | None:
        """Over the warned exposures, if there are any."""
        leads = self.lead_times[self.lead_times >= self.tick]
        return round(float(np.median(leads))) if len(leads) else None

    @property
    def preceded_share(self) -> float:
        return _ratio(self.shares_preceded, self.shares)

    @property
    def unneeded_share(self) -> float:
        return _ratio(self.unneeded, self.deliveries)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        lead = self.median_lead
        return {
            "peak_load": self.peak_load,
            "max_peak_load": float(self.peaks.max(initial=0)),
            "deliveries": self.deliveries,
            "deliveries_by_reason": self.reasons,
            **({} if self.silent is None else {"silent": self.silent}),
            "exposures": self.exposures,
            "exposures_before_review": self.before_review,
            "warned": self.warned,
            "warned_share": self.warned_share,
            "median_lead_seconds": None if lead is None else lead / SECOND,
            "shares": self.shares,
            "shares_preceded": self.shares_preceded,
            "unreachable": self.unreachable,
            "unneeded": self.unneeded,
            "violations": self.violations._asdict(),
        }


def _ratio(part: float, whole: int) -> float:
    return part / whole if whole else 0.0


def score(truth: Truth, settings: Settings, deliveries: Iterable[Deliveries]) -> Score:
    """Score one run. Its outputs must follow each other in time; within one, any order will do."""
    judge = _Judge(truth, settings)
    for part in filter(len, deliveries):
        judge.add(part)
    return judge.result()


class _Judge:
    def __init__(self, truth: Truth, settings: Settings) -> None:
        self._truth = truth
        self._tick, self._limited = settings.tick, settings.limits_interruptions or bool(settings.max_rate)
        self._log_decay = math.log(settings.beta) / settings.tick
        self._lives = _LifeIndex(truth)
        #: For each engine's numbering of users, the truth's number for each.
        self._numbers: dict[IdTable, Ints] = {}
        self._last = np.full(len(truth.names), NEVER, np.int64)
        self._load, self._peak = np.zeros((2, len(truth.names)))
        #: By row of the truth, the moment of its first delivery.
        self._first = np.full(len(truth.keys), 2 * NOT_EVER, np.int64)
        #: The keys of the deliveries that have no row: the user was never exposed and never shared.
        self._rowless = [np.zeros(0, np.int64)]
        #: The keys and moments of deliveries that may belong to either side of an erasure at their instant.
        self._ambiguous: list[tuple[int, int]] = []
        self._reasons = np.zeros(len(Reason), np.int64)
        self._matched = self._after_share = self._stray = self._silent = 0

    def add(self, deliveries: Deliveries) -> None:
        truth = self._truth
        order = np.argsort(deliveries.rows["time"], kind="stable")
        times, reasons = deliveries.rows["time"][order], deliveries.rows["reason"][order]
        users = self._translated(deliveries.names)[deliveries.rows["user"][order]]
        self._reasons += np.bincount(reasons, minlength=len(Reason))
        self._silent += int(np.count_nonzero(deliveries.rows["silent"]))
        if not _add_loads(users, times, self._log_decay, self._last, self._load, self._peak):
            raise ValueError("a user's deliveries must come in the order of their times")

        moments = 2 * times + (reasons == Reason.SCHEDULED)
        lives = self._lives.active(deliveries, order, moments)
        proper = (lives >= 0) & (users >= 0)
        instants = self._steps_at(users, moments)
        proper[proper] = truth.history.guards.touches(instants.where(proper))
        proper &= ~self._lives.paused(lives, instants)
        self._stray += int(np.count_nonzero(~proper))

        identities = truth.history.erasures.identities
        keys = truth.key(lives, identities(users, instants.since + (moments & 1).astype(np.int32)))
        if truth.history.erasures.steps:
            last = truth.key(lives, identities(users, instants.until))
            for row in np.flatnonzero(proper & (last > keys)).tolist():
                self._ambiguous += [(key, moments[row]) for key in range(keys[row], last[row] + 1)]
            proper &= last == keys
        # The search is faster for sorted keys, since it then reads memory in order.
        chosen = np.flatnonzero(proper)
        chosen = chosen[np.argsort(keys[chosen])]
        rows = np.searchsorted(truth.keys, keys[chosen])
        found = rows < len(truth.keys)
        found[found] = truth.keys[rows[found]] == keys[chosen[found]]
        self._rowless.append(keys[chosen[~found]])

        rows, chosen = rows[found], chosen[found]
        # A prebunk at the instant of the user's own share counts as earlier only if they were exposed.
        unfounded = (reasons[chosen] == Reason.EXPOSED) & (truth.due[rows] == NOT_EVER)
        moments = moments[chosen] + unfounded
        self._after_share += int(np.count_nonzero(moments > 2 * truth.share_reported[rows]))
        self._matched += len(rows)
        np.minimum.at(self._first, rows, moments)

    def result(self) -> Score:
        truth, first = self._truth, self._first
        rowless = np.concatenate(self._rowless)
        self._rowless.clear()
        rowless.sort()
        repeated = np.count_nonzero(rowless[1:] == rowless[:-1]) + self._matched
        del rowless
        repeated -= np.count_nonzero(first != 2 * NOT_EVER)
        for key, moment in self._ambiguous:
            rows = slice(*truth.keys.searchsorted([key, key + 1]))
            first[rows] = np.minimum(first[rows], moment)

        exposed = truth.exposed != NOT_EVER
        in_time = exposed & (first <= 2 * truth.exposed)
        sharers = np.flatnonzero(truth.shared_while_guarded)
        preceded = first[sharers] <= 2 * truth.shared[sharers]
        is_late = (first > 2 * truth.due) & ~truth.before_review
        needed = (exposed | truth.before_review) & (first <= 2 * truth.due) & (first != 2 * NOT_EVER)
        return Score(
            tick=self._tick,
            peaks=self._peak[truth.guarded],
            reasons={reason.label: int(self._reasons[reason]) for reason in Reason},
            exposures=int(np.count_nonzero(exposed)),
            lead_times=truth.exposed[in_time] - (first[in_time] >> 1),
            shares=len(sharers),
            shares_preceded=int(np.count_nonzero(preceded)),
            unreachable=int(np.count_nonzero(~preceded & ~(exposed | truth.before_review)[sharers])),
            unneeded=int(self._reasons.sum()) - int(np.count_nonzero(needed)),
            violations=Violations(
                int(np.count_nonzero(is_late)), int(repeated), self._after_share, self._stray
            ),
            silent=self._silent if self._limited else None,
            before_review=int(np.count_nonzero(truth.before_review)),
        )

    def _translated(self, names: IdTable) -> Ints:
        """The truth's number of each of `names`, which may have grown since the last call."""
        known = self._numbers.get(names, np.zeros(0, np.int32))
        if len(known) < len(names):
            known = np.concatenate([known, self._truth.names.find(names.column[len(known) :])])
        self._numbers[names] = known
        return known

    def _steps_at(self, users: Ints, moments: Longs) -> Spans:
        """The steps that may have caused each delivery: those of its instant or, for a tick, the last one."""
        history = self._truth.history
        until = np.searchsorted(history.times, moments >> 1, side="right").astype(np.int32)
        since = np.searchsorted(history.times, (moments + 1) >> 1, side="left").astype(np.int32)
        return Spans(users, np.minimum(since, until - 1), until)


class _LifeIndex:
    """Finds the life of a claim at a moment, from the claim's id and not from what the engine says of it."""

    def __init__(self, truth: Truth) -> None:
        self._numbers: dict[str, int] = {}
        claims = [self._numbers.setdefault(life.claim, len(self._numbers)) for life in truth.lives]
        born = np.array([life.born for life in truth.lives], np.int64)
        self._starts, self._lives = np.sort(born), truth.lives
        self._has_pauses = np.array([*(bool(life.pauses.each) for life in truth.lives), False])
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

    def paused(self, lives: Longs, steps: Spans) -> Bools:
        """Whether the claim of each life was paused at all of these steps."""
        paused, some = np.zeros(len(lives), np.bool_), np.flatnonzero(self._has_pauses[lives])
        for life, rows in groups(lives[some].astype(np.int32)):
            span = steps.where(some[rows])
            paused[some[rows]] = self._lives[life].pauses.next_unpaused(span.since) >= span.until
        return paused

    def _key(self, claims: Longs, times: Longs) -> Longs:
        """Sorts by claim, then by time. To fit 64 bits, a time is given as its rank among lives' starts."""
        return claims * (len(self._starts) + 1) + np.searchsorted(self._starts, times, side="right")


@kernel
def _add_loads(
    users: Ints, times: Longs, log_decay: float, last: Longs, load: Doubles, peak: Doubles
) -> bool:
    """Add each delivery to its user's load. False if time ran backwards for one."""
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
