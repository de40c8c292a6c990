"""Do prebunks reduce sharing? Compares the protected users with the holdout, in a recorded stream.

The holdout is drawn user by user, so users are the independent units, and one user's exposures are not.
Each group's rate is a ratio of two sums over its users. The variance of its logarithm comes from leaving
out one user at a time, which stays honest when a few busy users have most of the exposures. Those few also
leave fewer degrees of freedom than there are users, and Student's t allows for that.

Claims need no term of their own: however much they differ, the same ones reach both groups, and a group
that meets more of the catching ones by chance does so through the users that it happened to get.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from replay.recording import Recording
from replay.scoring import NOT_EVER, Truth
from scheduler.core.arrays import Bools, Ints, Longs, Texts
from scheduler.core.network.holdout import held_out
from scheduler.core.settings import Settings
from scheduler.core.units import SECOND

_TAIL = 0.025
#: With fewer users in a group who shared, or who carry its exposures, the interval cannot be trusted.
ENOUGH_USERS = 10
#: An exposure is recent if the recording ends before this part of the shares that follow one have come.
_DELAY_QUANTILE = 0.9


class Group(NamedTuple):
    """By exposed user: their exposures, and after how many of those they shared the claim."""

    exposures: Longs
    shares: Longs

    @classmethod
    def of(cls, users: Ints, shared: Bools) -> "Group":
        """From a row for each exposure."""
        _, numbers, exposures = np.unique(users, return_inverse=True, return_counts=True)
        return cls(exposures, np.bincount(numbers[shared], minlength=len(exposures)))

    @property
    def rate(self) -> float | None:
        return float(self.shares.sum() / self.exposures.sum()) if len(self.exposures) else None

    @property
    def sharers(self) -> int:
        return int(np.count_nonzero(self.shares))

    @property
    def effective_users(self) -> float:
        """How many equally busy users would tell as much: Kish's effective sample size."""
        return float(self.exposures.sum() ** 2 / max(self.exposures @ self.exposures, 1))

    @property
    def too_small(self) -> bool:
        return min(self.sharers, self.effective_users) < ENOUGH_USERS

    def log_variance(self) -> float:
        """The jackknife variance of the rate's logarithm. Needs two users, and a share."""
        shares, exposures, count = self.shares.sum(), self.exposures.sum(), len(self.shares)
        without = (shares - self.shares) / (exposures - self.exposures)
        return float((count - 1) * without.var() / (shares / exposures) ** 2)

    def summary(self) -> dict[str, Any]:
        return {
            "exposed_users": len(self.exposures),
            "users_who_shared": self.sharers,
            "exposures": int(self.exposures.sum()),
            "shares": int(self.shares.sum()),
            "rate": self.rate,
        }


@dataclass(frozen=True, eq=False)
class Effect:
    """Durations are in microseconds."""

    protected: Group
    holdout: Group
    #: `--holdout`, and everyone who was ever guarded, in either group.
    part: float
    guarded_users: int
    #: A share counts only this soon after the exposure. None: for as long as the claim is remembered.
    within: int | None
    #: The exposures that were left out because the recording ends less than `within` after them.
    left_out: int
    #: Without `within`: the part of the exposures after which a share may well be still to come.
    recent: float

    @property
    def relative_risk(self) -> float | None:
        """None if a group has no exposure, or the holdout no share."""
        protected, holdout = self.protected.rate, self.holdout.rate
        return protected / holdout if protected is not None and holdout else None

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% bounds of `relative_risk`. None without it, or if a group has one user."""
        from scipy.special import stdtrit  # Slow to import.

        groups, ratio = (self.protected, self.holdout), self.relative_risk
        if ratio is None or min(len(group.exposures) for group in groups) < 2:
            return None
        if not ratio:
            return 0.0, self._upper_bound_without_shares()
        variances = np.array([group.log_variance() for group in groups])
        if not variances.any():
            return None  # Every user of a group did just the same, which says nothing of how users vary.
        own = np.array([max(min(group.effective_users, group.sharers) - 1, 1) for group in groups])
        freedom = variances.sum() ** 2 / (variances**2 / own).sum()  # Welch and Satterthwaite's.
        factor = math.exp(stdtrit(freedom, 1 - _TAIL) * math.sqrt(variances.sum()))
        return ratio / factor, ratio * factor

    def _upper_bound_without_shares(self) -> float:
        """The ratio at which the users who shared would all be in the holdout with a chance of `_TAIL`."""
        shares, exposures = self.holdout.shares, self.holdout.exposures
        sharers = shares.sum() ** 2 / (shares @ shares)
        odds = self.protected.exposures.sum() / exposures.sum()
        return float((_TAIL ** (-1 / sharers) - 1) / odds)

    @property
    def too_few(self) -> bool:
        return self.interval is None or self.protected.too_small or self.holdout.too_small

    def summary(self) -> dict[str, Any]:
        """What `--json` prints, apart from the source and the words."""
        return {
            "relative_risk": self.relative_risk,
            "interval": self.interval,
            "too_few": self.too_few,
            "protected": self.protected.summary(),
            "holdout": {"part": self.part, **self.holdout.summary()},
            "within_seconds": None if self.within is None else self.within / SECOND,
            "exposures_left_out": self.left_out,
        }


def effect(
    recording: Recording,
    holdout: float,
    guarded: Texts | None = None,
    *,
    claim_ttl: int = Settings.claim_ttl,
    within: int | None = None,
) -> Effect:
    """An exposure counts if the user was guarded at the time, or would have been but for the holdout.

    One from before its claim's review does not, since no prebunk could have come before it.
    """
    truth = Truth(recording, Settings(claim_ttl=claim_ttl), guarded)
    rows = truth.exposed != NOT_EVER
    users, exposed, shared = truth.users[rows], truth.exposed[rows], truth.shared[rows] != NOT_EVER
    delays, watched = truth.shared[rows] - exposed, truth.history.times[-1:] - exposed
    counted, recent = np.ones(len(users), np.bool_), 0.0
    if within is not None:
        # Whether they shared must play no part in this, or the last exposures would count only if so.
        counted, shared = watched >= within, shared & (delays <= within)
    elif shared.any():
        recent = float(np.mean(watched < np.quantile(delays[shared], _DELAY_QUANTILE)))
    held = held_out(truth.names.column, holdout)[users]
    protected, control = (Group.of(users[rows], shared[rows]) for rows in (counted & ~held, counted & held))
    left_out = int(np.count_nonzero(~counted))
    return Effect(protected, control, holdout, len(truth.guarded), within, left_out, recent)
