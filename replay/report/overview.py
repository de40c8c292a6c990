"""The sections made from the scores alone: the finding, the table, and how peak load and lead time vary."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from replay.compare import Comparison
from replay.report.chart import Axis, Chart, Panel, round_step
from replay.report.words import against, counted, duration, listed, percent
from replay.table import FIRST_COME, against_first_come
from scheduler.core.planning.policies import POLICIES
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND

#: What a platform does without a scheduler, and so what the others are compared with.
BASELINE = "delayed"

_Result = TypeVar("_Result")
_ROUND_DURATIONS = (
    *(SECOND * n for n in (1, 5, 15)),
    *(MINUTE * n for n in (1, 2, 5, 10, 30)),
    *(HOUR * n for n in (1, 3, 6, 12)),
    *(DAY * n for n in (1, 3, 7, 30, 90, 365)),
)


class Card(NamedTuple):
    figure: str
    name: str
    meaning: str


class Row(NamedTuple):
    name: str
    meaning: str
    #: By run: the text, and the length of its bar from 0 to 1.
    cells: dict[str, tuple[str, float]]


class Overview(NamedTuple):
    finding: str
    cards: list[Card]
    rows: list[Row]
    optimum: str


class PushTable(NamedTuple):
    rows: list[Row]
    text: str


def featured_policy(comparison: Comparison) -> str:
    """Of the policies that plan ahead, the one with the lowest peak load."""
    planners = [policy for policy in comparison.scores if POLICIES[policy].choose]
    return min(planners, key=lambda policy: comparison.scores[policy].peak_load)


def overview(comparison: Comparison, featured: str) -> Overview:
    own, baseline = comparison.scores[featured], comparison.scores[BASELINE]
    rows = _rows(comparison)
    if not baseline.exposures or not baseline.deliveries:
        finding = (
            "No guarded user was exposed to a claim, so there is little to compare. "
            "Check that the ids in the events, the graph and the list of guarded users match."
        )
        return Overview(finding, [], rows, "")

    warning = f"advance warning of {percent(own.warned_share)} of exposures"
    finding = (
        f"With the {featured} policy, the average user's worst burst of prebunks is "
        f"{against(own.peak_load / baseline.peak_load)} when each is sent at the last moment. "
        f"It gives {warning if own.warned else 'no advance warning here'}."
    )
    breaches = sum(score.violations.late + score.violations.repeated for score in comparison.scores.values())
    peaks = f"under {featured}, against {baseline.peak_load:.2f} under {BASELINE}."
    lead = f"typically by {duration(own.median_lead)}." if own.median_lead else "of exposures."
    volumes = f"that {BASELINE} sends: {own.deliveries:,} against {baseline.deliveries:,}."
    exposures = f"under any policy, in {counted(baseline.exposures, 'exposure')}."
    cards = [
        Card(f"{own.peak_load:.2f}", "peak load", peaks),
        Card(percent(own.warned_share), "warned ahead", lead),
        Card(f"{own.deliveries / baseline.deliveries:.2f}\N{MULTIPLICATION SIGN}", "the prebunks", volumes),
        Card(f"{breaches:,}", "late or repeated", exposures),
    ]
    optimum = (
        f"A policy that knew the future could bring peak load down to {comparison.optimum:.2f} at best. "
        f"The peak under {featured} is {own.peak_load / comparison.optimum:.2f} times that."
    )
    return Overview(finding, cards, rows, optimum)


def _row(
    results: Mapping[str, _Result],
    name: str,
    meaning: str,
    measure: Callable[[_Result], float | None],
    text: Callable[[float], str] = "{:,}".format,
) -> Row:
    values = {run: measure(result) for run, result in results.items()}
    full = 1.0 if text is percent else max(value or 0 for value in values.values()) or 1.0
    cells = {
        run: ("\N{EN DASH}", 0.0) if value is None else (text(value), value / full)
        for run, value in values.items()
    }
    return Row(name, meaning, cells)


def push_table(comparison: Comparison) -> PushTable:
    runs = comparison.runs
    row = partial(_row, {name: run.pushes for name, run in runs.items()})
    rows = [
        row("Pushes", "To all guarded users together.", lambda p: p.pushes),
        row(
            "A typical day",
            "The median for a user, of days with any.",
            lambda p: p.pushes_per_user_day_median,
        ),
        row("A heavy day", "The 99th percentile of those.", lambda p: p.pushes_per_user_day_p99),
        row("Busiest minute", "What the push provider must take.", lambda p: p.busiest_minute),
        row("Spread covered", "Higher is better.", lambda p: p.spread_covered, percent),
        _row(runs, "Shares preceded", "Those that came after a push.", lambda run: run.pushed_share, percent),
    ]
    return PushTable(rows, against_first_come(runs) if FIRST_COME in runs else "")


def _rows(comparison: Comparison) -> list[Row]:
    row = partial(_row, comparison.scores)
    tick, decimal = duration(comparison.settings.tick), "{:,.2f}".format
    return [
        row("Peak load", "The average user's worst burst. Lower is better.", lambda s: s.peak_load, decimal),
        row("Prebunks sent", "To all guarded users together.", lambda s: s.deliveries),
        row(
            "Warned ahead",
            f"Exposures whose prebunk came at least {tick} before. Higher is better.",
            lambda s: s.warned_share if s.exposures else None,
            percent,
        ),
        row("Typical warning", "The median, among those warned ahead.", lambda s: s.median_lead, duration),
        row(
            "Shares preceded",
            "Of guarded users' own shares, those that came after a prebunk.",
            lambda s: s.preceded_share if s.shares else None,
            percent,
        ),
        row(
            "Never needed",
            "Prebunks that no exposure followed. Lower is better.",
            lambda s: s.unneeded_share if s.deliveries else None,
            percent,
        ),
        row("Violations", "Late, repeated or stray prebunks. Must be 0.", lambda s: s.violations.total),
    ]


class PeakLoads(NamedTuple):
    text: str
    panels: list[Panel]


class LeadTimes(NamedTuple):
    text: str
    chart: Chart
    policies: list[str]


def peak_loads(comparison: Comparison, featured: str) -> PeakLoads | None:
    """None if no policy sent anything."""
    served = np.any([score.peaks > 0 for score in comparison.scores.values()], axis=0)
    if not served.any():
        return None
    peaks = {policy: score.peaks[served] for policy, score in comparison.scores.items()}
    # A few very busy users would squeeze everyone else into the first bar.
    x = Axis.up_to("Peak load", max(float(np.quantile(own, 0.99)) for own in peaks.values()) * 1.01, steps=5)
    width = round_step(x.high / 30)
    edges = np.append(np.arange(0, x.high - width / 2, width), x.high)
    shares = {
        policy: np.histogram(np.minimum(own, x.high), edges)[0] / len(own) for policy, own in peaks.items()
    }
    y = Axis.of_shares("Users", max(bars.max() for bars in shares.values()), steps=2)

    panels = []
    for policy, own in peaks.items():
        note = f"median {np.median(own):.1f}, highest {own.max():.1f}"
        chart = Chart(f"Users by their peak load under {policy}: {note}.", x, y, height=96)
        chart.bars(policy, edges, shares[policy])
        panels.append(Panel(policy, note, chart))

    gain = peaks[BASELINE] - peaks[featured]
    better, worse = percent(float(np.mean(gain > 0.01))), percent(float(np.mean(gain < -0.01)))
    text = (
        f"Compared with {BASELINE}, {featured} lowers the peak for {better} of these users "
        f"and raises it for {worse}."
    )
    if idle := int(np.count_nonzero(~served)):
        text += f" The charts leave out {counted(idle, 'guarded user')} to whom no policy sent anything."
    if any(own.max() > x.high for own in peaks.values()):
        text += " The last bar includes all higher peaks."
    return PeakLoads(text, panels)


def lead_times(comparison: Comparison) -> LeadTimes | None:
    """None if no policy warned of any exposure a tick ahead."""
    warning = {policy: score for policy, score in comparison.scores.items() if score.warned}
    if not warning:
        return None
    tick = comparison.settings.tick
    longest = max(4 * tick, *(int(score.lead_times.max()) for score in warning.values()))
    leads = np.geomspace(tick, longest, 160)
    leads[0] = tick
    y = Axis.of_shares("Exposures", max(score.warned_share for score in warning.values()))
    x = _log_axis(tick, longest)
    chart = Chart("The share of exposures warned at least so long ahead, by policy.", x, y)
    for policy, score in warning.items():
        shorter = np.searchsorted(np.sort(score.lead_times), leads)
        chart.line(policy, np.log(leads), (len(score.lead_times) - shorter) / score.exposures)

    parts = [
        f"{percent(score.warned_share)} under {policy} (typically {duration(score.median_lead or 0)})"
        for policy, score in warning.items()
    ]
    text = f"The share of exposures warned ahead is {listed(parts)}."
    if silent := [policy for policy in comparison.scores if policy not in warning]:
        text += f" None is warned under {listed(silent)}."
    return LeadTimes(text, chart, list(warning))


def _log_axis(low: int, high: int) -> Axis:
    """Marks stand far enough apart for their labels to fit a phone."""
    marks = [low]
    for value in _ROUND_DURATIONS:
        if marks[-1] * (high / low) ** 0.27 <= value <= high / (high / low) ** 0.05:
            marks.append(value)
    labelled = [(math.log(value), duration(value)) for value in marks]
    return Axis("Warned at least this long ahead", math.log(low), math.log(high), labelled)
