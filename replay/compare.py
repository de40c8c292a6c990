"""Every policy on one recording, judged alike, beside the optimum."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from replay.optimum import optimal_peaks
from replay.recording import Recording
from replay.run import replay
from replay.scoring import Score, Truth, score
from scheduler.core.arrays import Doubles, Texts
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings


@dataclass(frozen=True, eq=False)
class Comparison:
    truth: Truth
    #: By policy.
    scores: dict[str, Score]
    #: The lowest peak load that each user in `truth.guarded` could have had.
    optimal_peaks: Doubles

    @property
    def optimum(self) -> float:
        """The mean over guarded users, as `Score.peak_load` is."""
        return float(self.optimal_peaks.mean()) if len(self.optimal_peaks) else 0.0

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "policies": {policy: score.summary() for policy, score in self.scores.items()},
            "optimum": {"peak_load": self.optimum},
        }


def compare(
    recording: Recording,
    settings: Settings,
    guarded: Texts | None = None,
    *,
    policies: Iterable[str] = POLICIES,
    advance: Callable[[int], None] | None = None,
) -> Comparison:
    """`settings.policy` is ignored. `advance` hears of the recording's events once for each policy."""
    truth = Truth(recording, settings, guarded)
    scores = {}
    for policy in policies:
        deliveries = replay(recording, replace(settings, policy=policy), guarded, advance=advance)
        scores[policy] = score(truth, settings, deliveries)
    return Comparison(truth, scores, optimal_peaks(truth, settings))
