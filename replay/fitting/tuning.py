"""From the most likely model to the one that schedules best: its boost, calibration and threshold."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

from replay.fitting.calibration import calibrated
from replay.fitting.sample import guarding_only, some_users
from replay.fitting.threshold import Fold, Limits, Outcome, best_threshold, outcome_of, with_less_headroom
from replay.fitting.trade import Trade
from replay.fitting.transmission import Contacts, most_likely
from replay.recording import Recording
from replay.scoring import Truth
from replay.scoring.history import History
from replay.sources.parts import Part, part_of
from scheduler.core.arrays import Texts
from scheduler.core.errors import InputError
from scheduler.core.model import MAX_FACTOR, Budget, Model
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings

#: Users are sampled down to this many paths: of two hops for a `Trade`, and of one for a replay.
_TRADE_PATHS, _REPLAY_PATHS = 100_000_000, 200_000
#: The boost is chosen at the budget's volume, but within these bounds, outside which all do alike.
_VOLUMES = 1.1, 3.0


class Tuning:
    """`settings.model` and `settings.min_risk` play no part."""

    def __init__(
        self, recording: Recording, settings: Settings, guarded: Texts | None, limits: Limits
    ) -> None:
        self._recording, self._guarded, self._limits = recording, guarded, limits
        self._settings = replace(settings, solver="closed-form")
        self._history = History(recording, settings.claim_ttl, guarded, settings.holdout)
        self._volume = min(max(limits.volume, _VOLUMES[0]), _VOLUMES[1])
        self._halves = [part_of(recording, Part(half, half, 2)) for half in (1, 2)]
        users = self._history.names.texts(some_users(self._history, 2, _TRADE_PATHS))
        sampled = (guarding_only(users, half, guarded) for half in self._halves)
        self._truths = [Truth(half, settings, listed) for half, listed in sampled]

    def tuned(self, likely: Model, min_risk: float | None, part: float, advance: Callable[[], None]) -> Model:
        """The arguments are those of `fit`.

        The model gets no budget if the policy takes no threshold, or if no guarded user was exposed.
        """
        settings, limits = self._settings, self._limits
        trades = [self._trade(likely, half) for half in (0, 1)] if self._has_trade(likely) else []
        model, guess = likely, Settings.min_risk
        if trades:
            model = replace(model, origin_boost=reduce(Trade.joined, trades).best_boost(self._volume))
        model = calibrated(model, self._recording, settings.claim_ttl)
        if trades:
            guess = model.calibration * reduce(Trade.joined, trades).cut(model.origin_boost, self._volume)
        if not POLICIES[settings.policy].choose or settings.horizon == 1:
            return model

        try:
            models, unseen = [self._of_half(half, model, trades) for half in (0, 1)], True
        except InputError:  # One half has no transmission to learn from.
            models, unseen = [model, model], False
        folds = [self._fold(models[half], half) for half in (0, 1)]
        if not any(fold.baseline[0] for fold in folds):
            return model

        def outcome(threshold: float, headroom: float = 1.0) -> Outcome:
            advance()
            return outcome_of(folds, threshold, part, headroom)

        if min_risk is None and math.isinf(model.half_life):
            min_risk = Settings.min_risk  # Every claim in reach has the risk 1, so any threshold will do.
        best = best_threshold(outcome, limits, guess) if min_risk is None else outcome(min_risk)
        if min_risk is None and settings.policy == "leveled":
            best, headroom = with_less_headroom(best, outcome, limits)
            model = replace(model, headroom=headroom)
        budget = Budget(
            max_volume=limits.volume,
            max_peak=limits.peak,
            expected_volume=round(best.volume, 4),
            expected_peak=round(best.peak, 4),
            expected_warned=round(best.warned, 4),
            policy=settings.policy,
            beta=settings.beta,
            horizon=settings.horizon,
            claim_ttl=settings.claim_ttl,
            on_unseen_claims=unseen,
        )
        return replace(model, min_risk=best.min_risk, budget=budget)

    def _has_trade(self, model: Model) -> bool:
        """A graph's own probabilities override the boost and the calibration."""
        return math.isfinite(model.half_life) and self._recording.graph.probability is None

    def _trade(self, model: Model, half: int) -> Trade:
        return Trade.of(model, self._truths[half], self._recording.graph.follower_counts())

    def _of_half(self, half: int, whole: Model, trades: list[Trade]) -> Model:
        """A model of one half of the claims, on the scale of the `whole`, whose `trades` these are.

        The threshold is found under this model and used under that one, so it must mean the same to both.
        Hence the calibration is that at which both would spend alike on this half.
        """
        tick = whole.tick
        model = most_likely(Contacts.of(History(self._halves[half], self._settings.claim_ttl), tick), tick)
        if math.isinf(model.half_life) != math.isinf(whole.half_life):
            # With and without fading, no threshold means the same. Half the evidence must not decide that.
            model = replace(model, half_life=whole.half_life)
        if not trades:
            return replace(model, calibration=whole.calibration)
        trade = self._trade(model, half)
        boost = trade.best_boost(self._volume)
        scale = trades[half].cut(whole.origin_boost, self._volume) / trade.cut(boost, self._volume)
        return replace(model, origin_boost=boost, calibration=min(whole.calibration * scale, MAX_FACTOR))

    def _fold(self, model: Model, half: int) -> Fold:
        """`model` is of this half, and the other is judged. Each fold has a sample of its own."""
        users = self._history.names.texts(some_users(self._history, 1, _REPLAY_PATHS, 0.25 + half / 2))
        whole, guarded = guarding_only(users, self._recording, self._guarded)
        unseen, _ = guarding_only(users, self._halves[1 - half], self._guarded)
        return Fold(whole, unseen, replace(self._settings, model=model), guarded)
