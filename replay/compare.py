"""Every policy on one recording, scored against the same exposures, beside the optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from os import PathLike
from typing import Any

from replay.optimum import optimal_peaks
from replay.pushes import Run, Spread, judged
from replay.recording import Recording
from replay.run import replay
from replay.scoring import Score, Truth
from replay.sources.options import SourceOptions, load
from replay.table import FIRST_COME, described
from scheduler.core.arrays import Doubles, Texts
from scheduler.core.errors import InputError
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.formats.times import MICROSECOND, format_duration
from scheduler.options import ReadingOptions, SchedulingOptions, option
from scheduler.options.sources import Sources


class ReplayOptions(SchedulingOptions):
    shards: int = option(
        1, "The daemon's --shards. Each shard has an equal part of --max-rate.", ge=1, le=1024
    )


def load_replay(
    source: SourceOptions, scheduling: ReplayOptions, files: ReadingOptions
) -> tuple[Recording, Settings, Texts | None]:
    """The recording, the settings, and who is guarded."""
    reading = files.reading()
    settings, guarded = scheduling.with_users(scheduling.settings().for_shards(scheduling.shards), reading)
    return load(source, reading, guarded, settings.claim_ttl), settings, guarded


@dataclass(frozen=True, eq=False)
class Comparison:
    recording: Recording
    settings: Settings
    guarded: Texts | None
    truth: Truth
    #: By policy. With `max_rate` also `FIRST_COME`: `delayed` with the cap spent first come, first served.
    runs: dict[str, Run]
    #: The lowest peak load that each user in `truth.guarded` could have had.
    optimal_peaks: Doubles

    @property
    def scores(self) -> dict[str, Score]:
        return {policy: self.runs[policy].score for policy in POLICIES}

    @property
    def optimum(self) -> float:
        """The mean over guarded users, as `Score.peak_load` is."""
        return float(self.optimal_peaks.mean()) if len(self.optimal_peaks) else 0.0

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            **described(self.recording, self.settings, len(self.truth.guarded)),
            "policies": {policy: self.runs[policy].summary() for policy in POLICIES},
            **({"first_come": self.runs[FIRST_COME].summary()} if FIRST_COME in self.runs else {}),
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
    variants = {policy: replace(settings, policy=policy) for policy in POLICIES}
    if rate := settings.max_rate:
        variants[FIRST_COME] = replace(variants["delayed"], max_rate=replace(rate, is_first_come=True))
    runs = {
        name: judged(spread, settings, replay(recording, variant, guarded, advance=advance))
        for name, variant in variants.items()
    }
    return Comparison(recording, settings, guarded, truth, runs, optimal_peaks(truth, settings))


def compare_policies(
    **options: str | float | bool | timedelta | PathLike[str] | dict[str, str] | None,
) -> dict[str, Any]:
    """What `prebunk-replay compare --json` prints, as a dictionary.

    The arguments are that command's options for the source, scheduling and reading, with underscores for
    hyphens: `compare_policies(graph="graph.csv", events="events.jsonl", tick="1h", beta=0.5)`. Variables
    and configuration files are not read. Bad input raises `scheduler.InputError`.
    """
    groups = (SourceOptions, ReplayOptions, ReadingOptions)
    fields = {item.name.rstrip("_"): item.name for group in groups for item in group.declared()}
    if unknown := sorted(options.keys() - fields.keys()):
        raise InputError(f"no such option: {', '.join(unknown)}")
    given = {
        fields[name]: format_duration(value // MICROSECOND) if isinstance(value, timedelta) else value
        for name, value in options.items()
    }
    sources = Sources(given, {}, None)
    scheduling, files = sources.load(ReplayOptions), sources.load(ReadingOptions)
    return compare(*load_replay(sources.load(SourceOptions), scheduling, files)).summary()
