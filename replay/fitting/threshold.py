"""The threshold that warns of most within a budget, found by replays through the real engine.

Each half of the claims is judged under a model of the other half. The engine is still fed all claims,
since a policy's room and a user's peak depend on how many come at once. So volume and warning are counted
on unseen claims alone, while the peak, which belongs to no one claim, is that of all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from replay.recording import Recording
from replay.run import replay
from replay.scoring import Truth, score
from scheduler.core.arrays import Doubles, Texts
from scheduler.core.model import DEFAULT_MAX_VOLUME
from scheduler.core.settings import Settings

#: The search is over the logarithm of the expected exposures that a threshold stands for.
_LOWEST, _HIGHEST = math.log(1e-5), math.log(20)
_MAX_TRIES = 8
#: Before the budget is bracketed, a step changes the expected exposures by these factors at least and most.
_STEPS = math.log(1.03), math.log(8)
#: The search ends with this part of the budget spent.
_ENOUGH_SPENT = 0.96
#: Forecasts of warning are noisy. Of the thresholds that reach this part of the best, the lowest is taken.
_NEAR_BEST = 0.99
#: The volume is taken to fall with more claims only where a doubling divides its excess by more than this.
_VOLUME_MARGIN = 1.15
#: The volume, peak and warning of `delayed`. A difference from them of under `_MIN_GAIN` shows no trend.
_DELAYED_OUTCOME, _MIN_GAIN = np.array([1.0, 1.0, 0.0]), 0.02
#: The peak's trend steepens as users run out whom no other claim reaches: on WICO from 1.5 a doubling to 2.1.
_PEAK_TREND_FACTOR = 1.4
#: Less headroom is tried if under this part of the volume's room is used, and over that part of the peak's.
_VOLUME_USED, _PEAK_BINDS = 0.9, 0.5
#: Any headroom from 0.2 to 0.5 does about the same. It allows for about this much of the threshold.
_LOW_HEADROOM, _LOWER_THRESHOLD = 0.4, 0.7
#: Less headroom is taken as a precaution only if it keeps this part of the warning.
_WARNING_KEPT = 0.9


class Caps(NamedTuple):
    """The most that a policy may send, as multiples of `delayed`'s deliveries and mean peak load."""

    volume: float = DEFAULT_MAX_VOLUME
    peak: float = 1.05


DEFAULT_CAPS = Caps()


class Outcome(NamedTuple):
    """A threshold's result: volume and peak as multiples of `delayed`'s, and the part of exposures warned."""

    min_risk: float
    volume: float
    peak: float
    warned: float
    #: The peak on the claims at hand, if `peak` was carried forward from that to more.
    measured_peak: float = 0.0

    def within(self, limits: Caps) -> bool:
        return self.volume <= limits.volume and self.peak <= limits.peak


class Fold:
    """Replays a recording, and counts the deliveries and warnings of the claims in `unseen`."""

    def __init__(self, recording: Recording, unseen: Recording, settings: Settings, guarded: Texts) -> None:
        self._recording, self._unseen, self._settings, self._guarded = recording, unseen, settings, guarded
        self._truth = Truth(unseen, settings, guarded)
        self.baseline = self.totals(policy="delayed")

    @cached_property
    def thinned(self) -> "Fold":
        """This fold with only its unseen claims, and so half as many."""
        return Fold(self._unseen, self._unseen, self._settings, self._guarded)

    def totals(self, min_risk: float = 1.0, policy: str | None = None, headroom: float = 1.0) -> Doubles:
        """Deliveries, the sum of the users' peaks, and warned exposures."""
        policy, model = policy or self._settings.policy, replace(self._settings.model, headroom=headroom)
        settings = replace(self._settings, min_risk=min_risk, policy=policy, model=model)
        result = score(self._truth, settings, replay(self._recording, settings, self._guarded))
        # To a truth that knows only the unseen claims, the deliveries of the others are strays.
        return np.array([result.deliveries - result.violations.stray, result.peaks.sum(), result.warned])


def outcome_of(folds: Sequence[Fold], min_risk: float, part: float = 1.0, headroom: float = 1.0) -> Outcome:
    """On the whole stream, of whose claims the folds have this `part`.

    The more claims there are, the less often a policy has room for a prebunk, and the less often a needless
    one is a user's peak. Halving the claims once more shows by how much, and that is carried forward.
    The volume falls too. A slight fall is left as a margin, since a few large cascades can raise it by more.
    """
    exposures, peaks, _ = np.sum([fold.baseline for fold in folds], axis=0)
    totals = np.sum([fold.totals(min_risk, headroom=headroom) for fold in folds], axis=0)
    gains = totals / [exposures, peaks, exposures] - _DELAYED_OUTCOME
    if part == 1:
        return Outcome(min_risk, *(gains + _DELAYED_OUTCOME).tolist())
    thinned = [fold.thinned for fold in folds]
    thinner = outcome_of(thinned, min_risk, headroom=headroom)[1:4] - _DELAYED_OUTCOME
    trend = np.where(gains > _MIN_GAIN, thinner / np.maximum(gains, _MIN_GAIN), 1).clip(min=1)
    for_peak = trend[1] * _PEAK_TREND_FACTOR if gains[1] > 0 else 1
    per_doubling = [max(trend[0] / _VOLUME_MARGIN, 1), for_peak, trend[2]]
    carried = gains * np.minimum(per_doubling, 2) ** math.log2(part)
    volume, peak, warned = (carried + _DELAYED_OUTCOME).tolist()
    return Outcome(min_risk, volume, peak, warned, measured_peak=1 + float(gains[1]))


def with_less_headroom(
    best: Outcome, outcome: Callable[[float, float], Outcome], limits: Caps
) -> tuple[Outcome, float]:
    """`best` and a headroom of 1, unless the peak left volume unspent, and less headroom turns it to account.

    Less is also taken if `best` keeps to the peak only as carried forward, which is a rough forecast,
    provided that it costs little warning. `outcome` takes a threshold and a headroom.
    """
    leaves_volume = best.volume - 1 < _VOLUME_USED * (limits.volume - 1)
    binds = leaves_volume and best.peak - 1 >= _PEAK_BINDS * (limits.peak - 1)
    in_doubt = best.measured_peak > limits.peak
    if limits.peak <= 1 or not best.warned or not (binds or in_doubt):
        return best, 1.0
    guess = -math.log1p(-best.min_risk) * _LOWER_THRESHOLD
    other = best_threshold(lambda min_risk: outcome(min_risk, _LOW_HEADROOM), limits, guess)
    to_beat = best.warned * (_WARNING_KEPT if in_doubt else 1)
    is_better = other.within(limits) and (other.warned > to_beat or not best.within(limits))
    return (other, _LOW_HEADROOM) if is_better else (best, 1.0)


def best_threshold(outcome: Callable[[float], Outcome], limits: Caps, guess: float) -> Outcome:
    """The best that was tried, or the nearest to the budget if none is within it. `guess` is in exposures.

    What is spent beyond `delayed` falls roughly as a power of the threshold, so on logarithms the secant
    method needs about three tries, of which each is two replays.
    """
    tried: dict[float, Outcome] = {}
    place: float | None = min(max(math.log(guess), _LOWEST), _HIGHEST)
    while place is not None and place not in tried and len(tried) < _MAX_TRIES:
        tried[place] = outcome(_risk(place))
        place = _next_log_threshold(tried, limits)
    if limits.peak < 1 and not any(each.within(limits) for each in tried.values()):
        # Only scheduling gets a peak under `delayed`'s, so the lowest is at neither end of the range.
        tried |= {place: outcome(_risk(place)) for place in map(math.log, (0.03, 0.1, 0.3, 1, 3))}
    if within := [each for each in tried.values() if each.within(limits)]:
        most = max(each.warned for each in within)
        lowest = min(each for each in within if each.warned >= _NEAR_BEST * most)
        # Where a higher threshold warns of exactly as many, the lower one only sends needless prebunks.
        return max(each for each in within if each.warned == lowest.warned)
    return min(
        tried.values(),
        key=lambda each: (max(each.volume / limits.volume, each.peak / limits.peak), -each.min_risk),
    )


def _next_log_threshold(tried: dict[float, Outcome], limits: Caps) -> float | None:
    """The next point to try, or None if the search is over."""
    spent = {place: math.log(_spent(each, limits)) for place, each in tried.items()}
    aim = math.log((1 + _ENOUGH_SPENT) / 2)
    inside = min((place for place in tried if spent[place] <= 0), default=None)
    over = max((place for place in tried if inside is None or place < inside), default=None)
    if inside is not None and spent[inside] >= math.log(_ENOUGH_SPENT):
        return None
    if inside is not None and over is not None:
        if tried[inside].warned >= tried[over].warned or inside - over < _STEPS[0]:
            return None
        along = (spent[over] - aim) / (spent[over] - spent[inside])
        return over + min(max(along, 0.15), 0.85) * (inside - over)

    *earlier, last = tried
    slope = 1.0
    if earlier:
        # A short step proves nothing: where many pairs have the same risk, warning rises in jumps.
        if earlier[-1] - last > _STEPS[1] / 2 and 0 < tried[last].warned <= tried[earlier[-1]].warned:
            return None  # The policy has no more room, so a lower threshold only spends more.
        slope = max((spent[earlier[-1]] - spent[last]) / (last - earlier[-1]), 0.1)
    step = (spent[last] - aim) / slope
    return min(max(last + math.copysign(np.clip(abs(step), *_STEPS), step), _LOWEST), _HIGHEST)


def _spent(outcome: Outcome, limits: Caps) -> float:
    """The part of the room above `delayed` that is used, by the measure that uses more."""
    pairs = (outcome.volume, limits.volume), (outcome.peak, limits.peak)
    return max(1e-3, *((used - 1) / max(limit - 1, 1e-9) for used, limit in pairs))


def _risk(place: float) -> float:
    """The `min_risk` at a point of the search. The risk, or 1 minus it, is rounded to three digits."""
    risk = -math.expm1(-math.exp(place))
    return round(risk, 2 - math.floor(math.log10(min(risk, 1 - risk))))
