"""`fit` and `guard`: the commands that write the files for `--model` and `--users`."""

import logging
import math
import sys
from pathlib import Path

from replay import guarding
from replay.commands.outputs import prepared
from replay.fitting import DEFAULT_CAPS, Caps, Fit, fit, write_fit
from replay.recording import Recording
from replay.sources.options import SourceOptions, load
from replay.sources.parts import Part
from scheduler.console import progress
from scheduler.core.errors import InputError
from scheduler.core.model import Budget
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.files.users import write_users
from scheduler.formats.times import format_duration
from scheduler.options import Options, ReadingOptions, SchedulingOptions, option, with_options

log = logging.getLogger(__name__)


class FitOptions(Options):
    out: Path = option(..., "The model file to write, for --model.")
    max_volume: float = option(DEFAULT_CAPS.volume, "Prebunks at most, as a multiple of delayed's.", ge=1)
    max_peak: float = option(DEFAULT_CAPS.peak, "Mean peak load at most, as a multiple of delayed's.", gt=0)


class FitSchedulingOptions(SchedulingOptions):
    policy: str = option("leveled", "The policy to choose the threshold for.", metavar="NAME")
    min_risk: float | None = option(None, "Judge and write this threshold, in place of the best.")
    model: Path | None = option(None, "Not read. It is accepted so that the daemon's options serve here.")


@with_options
def fit_command(
    source: SourceOptions, options: FitOptions, scheduling: FitSchedulingOptions, files: ReadingOptions
) -> None:
    """Learn how claims spread from a recording, and write the model with the best threshold for a budget."""
    scheduling = scheduling.model_copy(update={"model": None})
    reading, limits = files.reading(), Caps(options.max_volume, options.max_peak)
    settings, guarded = scheduling.with_users(scheduling.settings(), reading)
    out = prepared(options.out, source, scheduling)
    with progress("Reading"):
        recording = load(source, reading)
    part = Part.parse(source.part or "1/1")
    kept = (part.last - part.first + 1) / part.total
    with progress("Fitting, and trying thresholds") as advance:
        result = fit(
            recording, settings, guarded, limits, min_risk=scheduling.min_risk, part=kept, advance=advance
        )
    write_fit(result, out)
    print(f"{out}: from {result.claims:,} claims and {result.transmissions:,} transmissions")
    _print_rows(_rows(result))
    if budget := result.model.budget:
        claims = "that the model was not fitted on" if budget.on_unseen_claims else "that it was fitted on"
        print(f"Expect with --policy {budget.policy}, judged on claims {claims}:")
        _print_rows(_expected(result.model.min_risk, budget, kept))
    sys.stdout.flush()
    for caution in result.cautions:
        log.warning("%s", caution)


def _print_rows(rows: dict[str, str]) -> None:
    for name, value in rows.items():
        print(f"  {name:<22}{value}")


def _expected(min_risk: float | None, budget: Budget, kept: float) -> dict[str, str]:
    stream = ", on the whole stream" if kept < 1 else ""
    return {
        "Threshold": f"{min_risk}, unless --min-risk is given",
        "Exposures warned": f"{budget.expected_warned:.1%}, a tick or more ahead",
        "Volume": f"{budget.expected_volume:.2f} times delayed's, of {budget.max_volume:g} allowed",
        "Peak load": f"{budget.expected_peak:.2f} times delayed's, of {budget.max_peak:g} allowed{stream}",
    }


def _rows(result: Fit) -> dict[str, str]:
    model, graph, starters = result.model, result.chung_lu, result.origination
    fades, listed = math.isfinite(model.half_life), len(model.past_shares)
    return {
        "Transmission chance": f"{model.probability:.3g} in a tick of {format_duration(model.tick)}",
        "Half-life": f"{model.half_life / model.tick:,.1f} ticks" if fades else "none: plain SI",
        "Dilution": f"{model.dilution:.2f}",
        "Origin boost": f"{model.origin_boost:.3g}",
        "Ageing": f"{model.ageing:.2f}",
        "Crowding": f"{model.crowding:.2f}",
        "Fatigue": f"{model.fatigue:.2f}" + (f", with the ids of {listed:,} users" if listed else ""),
        "Calibration": f"{model.calibration:.3g}",
        "Headroom": f"{model.headroom:g}",
        "Origination": f"{starters.rate:.3g} claims a tick, from {len(starters.users):,} users",
        "Chung-Lu graph": f"C {graph.scale:.4g}, gamma {graph.gamma:g}, {graph.users:,} users",
        "Sharers per claim": f"after each {format_duration(result.curve.period * model.tick)}",
        "  recorded": "".join(f"{count:<8.1f}" for count in result.curve.sharers).rstrip(),
        "  simulated": "".join(f"{count:<8.1f}" for count in result.simulated).rstrip(),
    }


class GuardOptions(Options):
    panel = "Whom to guard"

    out: Path = option(..., "The file to write, for --users.")
    by: guarding.Ranking = option(guarding.Ranking.FOLLOWERS, "How to rank users.")
    count: int | None = option(None, "Take this many from the top. Without it or --fraction, all.", ge=1)
    fraction: float | None = option(None, "Take this part of those who pass the filters.", gt=0, le=1)
    min_followees: int = option(0, "Only users who follow at least this many.", ge=0)
    min_shares: int = option(0, "Only users who shared at least this many different claims.", ge=0)


@with_options
def guard_command(source: SourceOptions, choice: GuardOptions, files: ReadingOptions) -> None:
    """Write the users to guard, best first: by followers, a centrality or at random. A graph is enough."""
    if choice.count and choice.fraction:
        raise InputError("give --count or --fraction, not both")
    graph_alone = source.graph if not (source.events or source.dataset) else None
    if graph_alone and (choice.min_shares or source.part or source.since or source.until):
        raise InputError("--min-shares, --since, --until and --part need shares: add --events FILE")
    out = prepared(choice.out, source)

    with progress("Reading"):
        reading = files.reading()
        recording = Recording(read_graph(graph_alone, reading), []) if graph_alone else load(source, reading)
    among = guarding.eligible(recording, choice.min_followees, choice.min_shares)
    total = recording.graph.user_count
    if not len(among):
        raise InputError(f"none of the graph's {total:,} users passes --min-followees and --min-shares")
    count = choice.count or guarding.part_of(len(among), choice.fraction or 1)
    if count > len(among):
        log.warning("--count is %d, but there are only %d users to choose from", count, len(among))

    with progress("Ranking"):
        chosen = guarding.top(recording.graph, among, count, choice.by, source.seed)
    write_users(chosen, out)
    print(f"{out}: {len(chosen):,} of {total:,} users")
