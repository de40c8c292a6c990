"""`fit` and `guard`: the commands that write the files for `--model` and `--users`."""

import logging
import math
from pathlib import Path

from replay import guarding
from replay.commands.outputs import prepared
from replay.fitting import Fit, fit, write_fit
from replay.recording import Recording
from replay.sources.options import SourceOptions, load
from scheduler.console import progress
from scheduler.core.errors import InputError
from scheduler.core.settings import Settings
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.files.users import write_users
from scheduler.formats.times import format_duration
from scheduler.options import Duration, Options, ReadingOptions, option, with_options

_FEW_TRANSMISSIONS = 200

log = logging.getLogger(__name__)


class FitOptions(Options):
    out: Path = option(..., "The model file to write, for --model.")
    tick: Duration = option(Settings.tick, "The tick that the scheduler will run at.", gt=0)


@with_options
def fit_command(source: SourceOptions, options: FitOptions, files: ReadingOptions) -> None:
    """Learn how claims spread from a recording, and write the model."""
    out = prepared(options.out, source)
    with progress("Reading"):
        recording = load(source, files.reading())
    with progress("Fitting"):
        result = fit(recording, options.tick)
    if result.transmissions < _FEW_TRANSMISSIONS:
        log.warning("only %d shares followed a followee's, so the model is rough", result.transmissions)
    write_fit(result, out)
    print(f"{out}: from {result.claims:,} claims and {result.transmissions:,} transmissions")
    for name, value in _rows(result).items():
        print(f"  {name:<22}{value}")


def _rows(result: Fit) -> dict[str, str]:
    model, graph, starters = result.model, result.chung_lu, result.origination
    fades = math.isfinite(model.half_life)
    return {
        "Transmission chance": f"{model.probability:.3g} in a tick of {format_duration(model.tick)}",
        "Half-life": f"{model.half_life / model.tick:,.1f} ticks" if fades else "none: plain SI",
        "Dilution": f"{model.dilution:.2f}",
        "Origin boost": f"{model.origin_boost:.3g}",
        "Calibration": f"{model.calibration:.3g}",
        "Origination": f"{starters.rate:.3g} claims a tick, from {len(starters.users):,} users",
        "Chung-Lu graph": f"C {graph.scale:.4g}, gamma {graph.gamma:g}, {graph.users:,} users",
        "Sharers per claim": f"after each {format_duration(result.curve.period * model.tick)}",
        "  recorded": "".join(f"{count:<8.1f}" for count in result.curve.sharers).rstrip(),
        "  simulated": "".join(f"{count:<8.1f}" for count in graph.sharers).rstrip(),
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
    if graph_alone and (choice.min_shares or source.part):
        raise InputError("--min-shares and --part need shares: add --events FILE")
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
