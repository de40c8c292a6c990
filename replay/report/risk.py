"""The two sections on predicted risk: what `--min-risk` trades, and whether the predictions come true."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.compare import Comparison
from replay.fitting import Bin, calibration
from replay.report.chart import Axis, Chart
from replay.report.overview import BASELINE
from replay.report.words import counted, duration, percent
from replay.run import replay
from replay.scoring import Score, Truth, score
from scheduler.core.arrays import Texts

#: The values of `--min-risk` to try. Each costs a replay.
_THRESHOLDS = (0.05, 0.15, 0.6, 0.99)
#: A bin with fewer predictions than this is drawn hollow.
FEW_PAIRS = 100
_GOOD_FIT = 0.05


class Trade(NamedTuple):
    text: str
    chart: Chart
    #: By `min_risk`, ascending.
    scores: dict[float, Score]


class Reliability(NamedTuple):
    text: str
    chart: Chart
    few: int


def trade(comparison: Comparison, policy: str, sample: Texts | None) -> Trade | None:
    """With a `sample`, only those users are guarded. None if there is nothing to warn of."""
    recording, settings = comparison.recording, comparison.settings
    guarded = comparison.guarded if sample is None else sample
    truth = comparison.truth if sample is None else Truth(recording, settings, sample)

    def scored(name: str, min_risk: float) -> Score:
        if sample is None and min_risk == settings.min_risk:
            return comparison.scores[name]
        deliveries = replay(recording, replace(settings, policy=name, min_risk=min_risk), guarded)
        return score(truth, settings, deliveries)

    baseline = scored(BASELINE, settings.min_risk)
    if not baseline.exposures or settings.horizon == 1:
        return None
    scores = {min_risk: scored(policy, min_risk) for min_risk in sorted({*_THRESHOLDS, settings.min_risk})}
    volumes = [result.deliveries / baseline.deliveries for result in scores.values()]
    warned = [result.warned_share for result in scores.values()]

    chart = Chart(
        "Exposures warned ahead against prebunks sent, for each threshold. The table has the same numbers.",
        Axis.of_ratios(f"Prebunks sent, against {BASELINE}", max(1, *volumes) * 1.05),
        Axis.of_shares("Exposures warned ahead", max(warned)),
    )
    chart.line(policy, volumes, warned)
    chart.dot(BASELINE, 1, 0, f"{BASELINE}: one prebunk for each exposure, and no warning", BASELINE)
    # The threshold in use goes first, so that it keeps its label.
    for min_risk in sorted(scores, key=lambda value: value != settings.min_risk):
        result = scores[min_risk]
        tooltip = f"{percent(result.warned_share)} warned, {counted(result.deliveries, 'prebunk')}"
        volume = result.deliveries / baseline.deliveries
        chart.dot(policy, volume, result.warned_share, tooltip, f"{min_risk:g}")
    text = (
        f"At a threshold of {min(scores):g}, {policy} warns of {percent(warned[0])} of exposures and sends "
        f"{volumes[0]:.2f} times the prebunks that {BASELINE} does. At {max(scores):g} it warns of "
        f"{percent(warned[-1])} and sends {volumes[-1]:.2f} times as many."
    )
    if max(volumes) - min(volumes) < 0.02 and max(warned) - min(warned) < 0.02:
        text += " So on this recording the threshold makes little difference."
    return Trade(text, chart, scores)


def reliability(comparison: Comparison, sample: Texts | None) -> Reliability | None:
    """`sample` is as for `trade`. None if no claim was ever pending."""
    settings, span = comparison.settings, comparison.truth.history.span
    bins = calibration(comparison.recording, settings, comparison.guarded if sample is None else sample)
    if not bins:
        return None
    chart = Chart(
        "Observed against predicted chance of exposure.",
        Axis.of_shares("Predicted chance of exposure", 1),
        Axis.of_shares("Exposed in the end", 1),
    )
    chart.line("ideal", [0, 1], [0, 1])
    for group in bins:
        tooltip = (
            f"{counted(group.pairs, 'prediction')} of about {percent(group.predicted)}; "
            f"{percent(group.observed)} came true"
        )
        style = "model unneeded" if group.pairs < FEW_PAIRS else "model"
        chart.dot(style, group.predicted, group.observed, tooltip)
    pairs = sum(group.pairs for group in bins)
    predicted = sum(group.pairs * group.predicted for group in bins) / pairs
    observed = sum(group.pairs * group.observed for group in bins) / pairs
    text = (
        f"Over all {counted(pairs, 'prediction')}, the mean chance was {predicted:.1%} "
        f"and {observed:.1%} came true. "
    )
    if span < settings.model.half_life and predicted > observed:
        text += (
            f"The recording lasts only {duration(span)} and the model looks further ahead than that, "
            "so some of these exposures may have been still to come."
        )
    else:
        text += verdict(bins)
    return Reliability(text, chart, FEW_PAIRS)


def verdict(bins: Sequence[Bin]) -> str:
    """Bins count equally. Weighted by size, the many pairs near 0, never scheduled, would dominate."""
    gaps = np.array([group.predicted - group.observed for group in bins if group.pairs >= FEW_PAIRS])
    if not len(gaps):
        return "That is too few to judge the model by."
    distance = float(np.abs(gaps).mean())
    if distance <= _GOOD_FIT:
        judgement = "the model fits this recording well"
    else:
        judgement = f"the model mostly {'overstates' if gaps.sum() > 0 else 'understates'} the risk here"
    return f"The solid dots are on average {100 * distance:.1f} percentage points off the line: {judgement}."
