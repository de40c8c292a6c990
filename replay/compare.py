"""Every policy on one recording, scored against the same exposures, beside the optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from os import PathLike
from typing import Any

from replay.optimum import optimal_peaks
from replay.pushes import PushCounter, Pushes, Spread
from replay.recording import Recording
from replay.run import replay
from replay.scoring import Score, Truth, score
from replay.sources.options import SourceOptions, load
from replay.table import FIRST_COME, described
from scheduler.core.arrays import Doubles, Texts
from scheduler.core.errors import InputError
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.formats.times import MICROSECOND, format_duration
from scheduler.options import Options, ReadingOptions, SchedulingOptions, option
from scheduler.options.sources import Sources


class ShardOptions(Options):
    panel = SchedulingOptions.panel

    shards: int = option(
        1, "The daemon's --shards. Each shard has an equal part of --max-rate.", ge=1, le=1024
    )


@dataclass(frozen=True, eq=False)
class Comparison:
    truth: Truth
    #: By policy.
    scores: dict[str, Score]
    #: The lowest peak load that each user in `truth.guarded` could have had.
    optimal_peaks: Doubles
    #: By policy.
    pushes: dict[str, Pushes]
    #: With `max_rate`: `delayed`'s results if the cap were spent first come, first served.
    first_come: tuple[Score, Pushes] | None = None

    @property
    def optimum(self) -> float:
        """The mean over guarded users, as `Score.peak_load` is."""
        return float(self.optimal_peaks.mean()) if len(self.optimal_peaks) else 0.0

    @property
    def columns(self) -> dict[str, tuple[Score, Pushes]]:
        """Every run, by its name in a table."""
        policies = {policy: (own, self.pushes[policy]) for policy, own in self.scores.items()}
        return policies | ({FIRST_COME: self.first_come} if self.first_come else {})

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        baseline = self.first_come
        return {
            "policies": {
                name: own.summary() | self.pushes[name].summary() for name, own in self.scores.items()
            },
            **({"first_come": baseline[0].summary() | baseline[1].summary()} if baseline else {}),
            "optimum": {"peak_load": self.optimum},
        }


def compare(
    recording: Recording,
    settings: Settings,
    guarded: Texts | None = None,
    *,
    advance: Callable[[int], None] | None = None,
) -> Comparison:
    """`settings.policy` is ignored. `advance` counts the recording's events once for each run."""
    truth = Truth(recording, settings, guarded)
    spread = Spread(recording, truth)

    def run(changed: Settings) -> tuple[Score, Pushes]:
        counter = PushCounter(spread, settings)
        deliveries = counter.watch(replay(recording, changed, guarded, advance=advance))
        return score(truth, settings, deliveries), counter.result()

    scores, pushes, first_come = {}, {}, None
    for policy in POLICIES:
        scores[policy], pushes[policy] = run(replace(settings, policy=policy))
    if rate := settings.max_rate:
        first_come = run(replace(settings, policy="delayed", max_rate=replace(rate, is_first_come=True)))
    return Comparison(truth, scores, optimal_peaks(truth, settings), pushes, first_come)


def compare_policies(
    **options: str | float | bool | timedelta | PathLike[str] | dict[str, str] | None,
) -> dict[str, Any]:
    """What `prebunk-replay compare --json` prints, as a dictionary.

    The arguments are that command's options for the source, scheduling and reading, with underscores for
    hyphens: `compare_policies(graph="graph.csv", events="events.jsonl", tick="1h", beta=0.5)`. Variables
    and configuration files are not read. Bad input raises `scheduler.InputError`.
    """
    groups = (SourceOptions, SchedulingOptions, ShardOptions, ReadingOptions)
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
    settings = settings.for_shards(sources.load(ShardOptions).shards)
    recording = load(sources.load(SourceOptions), reading, guarded, settings.claim_ttl)
    comparison = compare(recording, settings, guarded)
    return described(recording, settings, len(comparison.truth.guarded)) | comparison.summary()
