"""What whoever runs `fit` must be told in plain words, since the figures alone would not show it."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from replay.scoring.history import History
from scheduler.core.model import MAX_EXPONENT, Model
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, MINUTE
from scheduler.formats.times import format_duration

_FEW_TRANSMISSIONS = 200
_FEW_CLAIMS = 30
#: Scheduling gains next to nothing if it warns of less than this, and leaves the peak above that.
_LITTLE_WARNING, _HIGH_PEAK = 0.05, 0.95
#: The part of the shares that may come after their claim was forgotten.
_MAX_FORGOTTEN_PART = 0.05


def cautions(model: Model, settings: Settings, history: History, transmissions: int) -> list[str]:
    found = [*_ttl_cautions(history, settings.claim_ttl), *_model_cautions(model, history.span)]
    if transmissions < _FEW_TRANSMISSIONS:
        found.append(f"only {transmissions} shares followed a followee's, so the model is rough")
    return [*found, *_budget_cautions(model, settings, len(history.first_lives()))]


def _budget_cautions(model: Model, settings: Settings, claims: int) -> Iterator[str]:
    budget = model.budget
    if budget is None:
        cause = "no guarded user was exposed; check --users"
        if not POLICIES[settings.policy].choose:
            cause = f"--policy {settings.policy} takes none"
        elif settings.horizon == 1:
            cause = "at --horizon 1 nothing is scheduled"
        yield f"the budget does not apply, and no threshold was chosen: {cause}"
        return
    if not budget.on_unseen_claims:
        yield "there are too few claims to hold any back, so the threshold was judged on those fitted on"
    elif claims < _FEW_CLAIMS:
        yield f"the threshold was judged on only {claims} claims, so what it spends may be far off"
    if budget.expected_volume > budget.max_volume or budget.expected_peak > budget.max_peak:
        advice = "Raise --max-volume or --max-peak, or use --policy delayed"
        if math.isinf(model.half_life):
            advice = f"Shares do not fade here, so no threshold holds any claim back. {advice}"
        yield (
            f"the budget is not met: expect {budget.expected_volume:.2f} times delayed's volume and "
            f"{budget.expected_peak:.2f} times its peak. {advice}"
        )
    if budget.expected_warned < _LITTLE_WARNING and budget.expected_peak > _HIGH_PEAK:
        yield (
            f"scheduling will gain next to nothing: it warns of {budget.expected_warned:.1%} of exposures a "
            "tick ahead, and hardly lowers the peak. --policy delayed keeps the same guarantee for less"
        )


def _ttl_cautions(history: History, claim_ttl: int) -> Iterator[str]:
    """A claim that is shared after it was forgotten starts again, with exposures that nothing foretells."""
    lives = history.lives
    shares = sum(len(life.sharers.users) for life in lives)
    late = 1 - sum(len(life.sharers.users) for life in history.first_lives()) / shares
    if late > _MAX_FORGOTTEN_PART:
        pauses = [b.born - a.ended + claim_ttl for a, b in pairwise(lives) if a.claim == b.claim]
        yield (
            f"cascades outlast the TTL: {late:.0%} of shares came after their claim was forgotten, which "
            f"repeats prebunks and loses warning. --claim-ttl {_rounded_up(np.quantile(pauses, 0.95))} "
            f"would bridge 19 in 20 of the pauses that {format_duration(claim_ttl)} does not"
        )


def _model_cautions(model: Model, span: int) -> Iterator[str]:
    direction = "Check the direction of the graph's edges, and that the claims spread on this graph"
    if model.half_life < model.tick / 2:
        yield "the half-life is implausible: under half a tick is too fast to schedule for. Shorten --tick"
    if span < model.half_life < math.inf:
        yield "the half-life is implausible: it is longer than the recording. Record for longer"
    if model.probability > 0.9:
        yield f"the transmission chance of {model.probability:.3g} a tick is implausible. Shorten --tick"
    for name, value, low, high in (
        ("dilution", model.dilution, 0, 0.75 * MAX_EXPONENT),
        ("origin boost", model.origin_boost, 0.05, 1_000),
        ("calibration", model.calibration, 0.01, 100),
    ):
        if not low <= value <= high:
            yield f"the {name} of {value:.3g} is implausible. {direction}"


def _rounded_up(duration: float) -> str:
    unit = next((unit for unit in (DAY, HOUR) if duration >= unit), MINUTE)
    return format_duration(math.ceil(duration / unit) * unit)
