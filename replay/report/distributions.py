"""What the means hide: how peak load varies between users, and warning between exposures."""

import math
from typing import NamedTuple

import numpy as np

from replay.compare import Comparison
from replay.report.chart import Axis, Chart, Panel, round_step
from replay.report.overview import BASELINE
from replay.report.words import counted, duration, listed, percent
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND

_ROUND_DURATIONS = (
    *(SECOND * n for n in (1, 5, 15)),
    *(MINUTE * n for n in (1, 2, 5, 10, 30)),
    *(HOUR * n for n in (1, 3, 6, 12)),
    *(DAY * n for n in (1, 3, 7, 30, 90, 365)),
)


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
    tick = comparison.scores[BASELINE].tick
    longest = max(4 * tick, *(int(score.lead_times.max()) for score in warning.values()))
    leads = np.geomspace(tick, longest, 160)
    leads[0] = tick
    y = Axis.of_shares("Exposures", max(score.warned_share for score in warning.values()))
    chart = Chart(
        "The share of exposures warned at least so long ahead, by policy.", _log_axis(tick, longest), y
    )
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
