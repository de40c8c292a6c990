"""Every policy on one recording, scored against the same exposures, beside the optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from os import PathLike
from typing import Any

from replay.optimum import optimal_peaks
from replay.recording import Recording
from replay.run import replay
from replay.scoring import Score, Truth, score
from replay.sources.options import SourceOptions, load
from replay.table import described
from scheduler.core.arrays import Doubles, Texts
from scheduler.core.errors import InputError
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.formats.times import MICROSECOND, format_duration
from scheduler.options import ReadingOptions, SchedulingOptions
from scheduler.options.sources import Sources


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
    advance: Callable[[int], None] | None = None,
) -> Comparison:
    """`settings.policy` is ignored. `advance` counts the recording's events once for each policy."""
    truth = Truth(recording, settings, guarded)
    scores = {}
    for policy in POLICIES:
        deliveries = replay(recording, replace(settings, policy=policy), guarded, advance=advance)
        scores[policy] = score(truth, settings, deliveries)
    return Comparison(truth, scores, optimal_peaks(truth, settings))


def compare_policies(
    **options: str | float | bool | timedelta | PathLike[str] | dict[str, str] | None,
) -> dict[str, Any]:
    """What `prebunk-replay compare --json` prints, as a dictionary.

    The arguments are that command's options for the source, scheduling and reading, with underscores for
    hyphens: `compare_policies(graph="graph.csv", events="events.jsonl", tick="1h", beta=0.5)`. Variables
    and configuration files are not read. Bad input raises `scheduler.InputError`.
    """
    groups = (SourceOptions, SchedulingOptions, ReadingOptions)
    fields = {item.name.rstrip("_"): item.name for group in groups for item in group.declared()}
    if unknown := sorted(options.keys() - fields.keys()):
        raise InputError(f"no such option: {', '.join(unknown)}")
    given = {
        fields[name]: format_duration(value // MICROSECOND) if isinstance(value, timedelta) else value
        for name, value in options.items()
    }
    sources = Sources(given, {}, None)
    scheduling, reading = sources.load(SchedulingOptions), sources.load(ReadingOptions).reading()
    settings, guarded = scheduling.with_users(scheduling.settings(), reading)
    recording = load(sources.load(SourceOptions), reading, guarded, settings.claim_ttl)
    comparison = compare(recording, settings, guarded)
    return described(recording, settings, len(comparison.truth.guarded)) | comparison.summary()
