"""The verdict on one run. docs/replay.md defines each measure."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scheduler.core.arrays import Doubles, Longs
from scheduler.core.units import SECOND


class Violations(NamedTuple):
    """Breaches of the guarantee."""

    #: Exposures whose prebunk came after them, or never.
    late: int = 0
    #: Prebunks beyond the first for one user, while the claim was remembered.
    repeated: int = 0
    #: Prebunks for a claim that the user had already shared.
    after_share: int = 0
    #: Prebunks for a user who was not guarded, or for a claim that was not active.
    stray: int = 0

    @property
    def total(self) -> int:
        return sum(self)


@dataclass(frozen=True, eq=False)
class Score:
    """A share of nothing, or a mean over no one, is 0. Durations are in microseconds."""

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
            "exposures": self.exposures,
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
