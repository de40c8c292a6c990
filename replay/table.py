"""Scores for a reader at a terminal, and for a program."""

import json
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

from rich.console import Console
from rich.table import Table

from replay.pushes import Run
from replay.recording import Recording
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND
from scheduler.formats.time_zones import describe_limits, format_quiet_hours
from scheduler.formats.times import format_duration, format_rate

FIRST_COME = "first come"
_WIDTH = 80


def print_table(
    recording: Recording, settings: Settings, runs: Mapping[str, Run], optimum: float | None = None
) -> None:
    """A column for each policy."""
    (score, _), graph = next(iter(runs.values())), recording.graph
    say(
        f"{recording.name}: {graph.user_count:,} users, {graph.edge_count:,} follows, "
        f"{recording.event_count:,} events"
    )
    say(f"{len(score.peaks):,} guarded users, with {score.exposures:,} exposures and {score.shares:,} shares")
    if score.before_review:
        more = f"{score.before_review:,} more exposure{'s' * (score.before_review > 1)}"
        say(f"Not scored: {more} from before the claim's review")
    say(
        f"tick {format_duration(settings.tick)}, beta {settings.beta:g}, horizon {settings.horizon}, "
        f"min-risk {settings.min_risk:g}"
    )
    if limits := describe_limits(settings):
        say(limits)
    columns = [_cells(run, optimum) for run in runs.values()]
    print_columns(runs, {measure: [column[measure] for column in columns] for measure in columns[0]})
    if FIRST_COME in runs:
        say(against_first_come(runs))
    if optimum is not None:
        say(f"Optimum: a policy that knew the future could reach a mean peak load of {optimum:.3f}.")
    if recording.caveat:
        say(recording.caveat)


def against_first_come(runs: Mapping[str, Run]) -> str:
    """What spending `--max-rate` by priority gains and costs, under `delayed`."""
    ours, theirs = runs["delayed"], runs[FIRST_COME]
    return (
        f"First come is delayed with the cap spent in order of arrival. By priority, delayed's pushes cover "
        f"{ours.pushes.spread_covered:.1%} of the spread, against {theirs.pushes.spread_covered:.1%}. "
        f"They precede {ours.pushed_share:.1%} of the shares, against {theirs.pushed_share:.1%}."
    )


def print_columns(headings: Iterable[str], rows: Mapping[str, Iterable[str]]) -> None:
    """Between blank lines. It is never wrapped or cut, however narrow the terminal."""
    table = Table(box=None, pad_edge=False)
    table.add_column("")
    for heading in headings:
        table.add_column(heading, justify="right")
    for name, cells in rows.items():
        table.add_row(name, *cells)
    print()
    Console(width=1000).print(table)
    print()


def described_source(recording: Recording, guarded_users: int) -> dict[str, Any]:
    return {
        "name": recording.name,
        "users": recording.graph.user_count,
        "follows": recording.graph.edge_count,
        "events": recording.event_count,
        "guarded_users": guarded_users,
        "caveat": recording.caveat or None,
    }


def described(recording: Recording, settings: Settings, guarded_users: int) -> dict[str, Any]:
    """What the results in `--json` were measured on."""
    used = {
        "tick_seconds": settings.tick / SECOND,
        "claim_ttl_seconds": settings.claim_ttl / SECOND,
        **{name: getattr(settings, name) for name in ("beta", "horizon", "estimator", "min_risk")},
    }
    if settings.limits_interruptions:
        used |= {
            "quiet_hours": settings.quiet_hours and format_quiet_hours(settings.quiet_hours),
            "daily_cap": settings.daily_cap,
            "time_zone": settings.zones.default,
        }
    if rate := settings.max_rate:
        used |= {"max_rate": format_rate(rate), "shards": rate.shards}
    return {"source": described_source(recording, guarded_users), "settings": used}


def print_json(results: Mapping[str, Any]) -> None:
    print(json.dumps(results, indent=2, allow_nan=False))


def _cells(run: Run, optimum: float | None) -> dict[str, str]:
    score, pushes = run
    return {
        "Peak load, mean over users": f"{score.peak_load:.3f}",
        **({"  times the optimum": f"{score.peak_load / optimum:.2f}"} if optimum else {}),
        "Prebunks": f"{score.deliveries:,}",
        "  never followed by exposure": f"{score.unneeded_share:.1%}",
        **({"  that may not interrupt": f"{score.silent:,}"} if score.silent is not None else {}),
        "Exposures warned a tick ahead": f"{score.warned_share:.1%}",
        "  median lead time": _roughly(score.median_lead),
        "Shares preceded by a prebunk": f"{score.preceded_share:.1%}",
        "  by a push": f"{run.pushed_share:.1%}",
        "Spread covered by a push": f"{pushes.spread_covered:.1%}",
        "Pushes a user and day, median": f"{pushes.pushes_per_user_day_median:,}",
        "  99th percentile": f"{pushes.pushes_per_user_day_p99:,}",
        "Pushes in the busiest minute": f"{pushes.busiest_minute:,}",
        "Unreachable shares": f"{score.unreachable:,}",
        "Guarantee violations": f"{score.violations.total:,}",
    }


def _roughly(duration: int | None) -> str:
    if duration is None:
        return "-"
    units = (("d", DAY), ("h", HOUR), ("min", MINUTE))
    name, unit = next((pair for pair in units if duration >= 2 * pair[1]), ("s", SECOND))
    return f"{duration / unit:,.1f} {name}"


def say(text: str) -> None:
    print(textwrap.fill(text, _WIDTH, break_on_hyphens=False))
