"""From the most likely model to the one that schedules best: its terms, calibration and threshold."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.fitting.calibration import calibrated
from replay.fitting.sample import guarding_only, some_users
from replay.fitting.threshold import Caps, Fold, Outcome, best_threshold, outcome_of, with_less_headroom
from replay.fitting.trade import Trade
from replay.fitting.transmission import Contacts, most_likely
from replay.recording import Recording
from replay.scoring import Truth
from replay.scoring.history import History
from replay.sources.parts import Part, part_of
from scheduler.core.arrays import NO_INTS, Texts
from scheduler.core.errors import InputError
from scheduler.core.model import MAX_FACTOR, Budget, Model, PastShares
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings

#: Users are sampled down to this many paths: of two hops for a `Trade`, and of one for a replay.
_TRADE_PATHS, _REPLAY_PATHS = 100_000_000, 200_000
#: Models' scales are compared at the budget's volume, but within these bounds, outside which all do alike.
_VOLUME_BOUNDS = 1.1, 3.0
#: A model with more tuning is taken if its loss on unseen claims is under this multiple of the best so far.
_REQUIRED_LOSS_RATIO = 0.99


class Past(NamedTuple):
    """How many of a recording's claims each user shared: a model's `past_shares`."""

    #: The counts to use for future claims.
    later: PastShares
    #: The counts to use for the recording's own claims: one less, so that no claim counts towards itself.
    own: PastShares

    @classmethod
    def of(cls, history: History, max_listed: int = 100_000) -> "Past":
        """Only the `max_listed` busiest users are listed. The others count as having shared nothing."""
        counts = np.bincount(np.concatenate([NO_INTS, *(life.sharers.users for life in history.lives)]))
        counts[history.erasures.ever[: len(counts)]] = 0  # The model file must not name an erased user.
        unlisted = np.sort(counts)[-max_listed - 1] if len(counts) > max_listed else 0

        def listed(less: int) -> PastShares:
            users = np.flatnonzero(counts - less > unlisted)
            names, shares = history.names.strings(users), (counts[users] - less).tolist()
            return tuple(sorted(zip(names, shares, strict=True)))

        return cls(listed(0), listed(1))


class Tuning:
    """`settings.model` and `settings.min_risk` play no part."""

    def __init__(self, recording: Recording, settings: Settings, guarded: Texts | None, limits: Caps) -> None:
        self._recording, self._guarded, self._limits = recording, guarded, limits
        self._settings = replace(settings, solver="closed-form")
        self._history = History(recording, settings.claim_ttl, guarded, settings.holdout)
        self._volume = min(max(limits.volume, _VOLUME_BOUNDS[0]), _VOLUME_BOUNDS[1])
        self._halves = [part_of(recording, Part(half, half, 2)) for half in (1, 2)]
        users = self._history.names.texts(some_users(self._history, 2, _TRADE_PATHS))
        sampled = (guarding_only(users, half, guarded) for half in self._halves)
        self._truths = [Truth(half, settings, listed) for half, listed in sampled]

    def tuned(self, likely: Model, min_risk: float | None, part: float, advance: Callable[[], None]) -> Model:
        """The arguments are those of `fit`.

        The model gets no budget if the policy takes no threshold, or if no guarded user was exposed.
        """
        settings, limits = self._settings, self._limits
        followers = self._recording.graph.follower_counts()
        # Tuning can matter only if shares fade, and the graph has no probabilities of its own.
        is_tunable = math.isfinite(likely.half_life) and self._recording.graph.probability is None
        trades = [Trade.of(truth, followers, likely.tick) for truth in self._truths if is_tunable]
        past, both = Past.of(self._history), Trade.join(trades)
        listed = self._best_past_shares(likely, trades, past.own) if trades else None
        # `own` is the model as it is for the recording's own claims.
        own = calibrated(_tuned(likely, both, listed), self._recording, settings.claim_ttl)
        guess = own.calibration * both.threshold_for(own, self._volume) if trades else Settings.min_risk
        model = replace(own, past_shares=past.later if own.fatigue else ())
        if not POLICIES[settings.policy].choose or settings.horizon == 1:
            return model

        try:
            models, unseen = [self._of_half(half, own, trades, both, listed) for half in (0, 1)], True
        except InputError:  # One half has no transmission to learn from.
            models, unseen = [own, own], False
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

    def _best_past_shares(self, likely: Model, trades: list[Trade], past: PastShares) -> PastShares | None:
        """No tuning (None), tuning without past shares, or with them: whichever cross-validates best."""
        best, least = None, math.inf
        for listed in (None, (), past):
            loss = sum(trades[1 - half].log_loss(_tuned(likely, trades[half], listed)) for half in (0, 1))
            if loss < _REQUIRED_LOSS_RATIO * least:
                best, least = listed, loss
        return best

    def _of_half(
        self, half: int, whole: Model, trades: list[Trade], both: Trade, listed: PastShares | None
    ) -> Model:
        """A model of one half of the claims, on the scale of the `whole`.

        The threshold is found under this model and used under that one, so it must mean the same to both.
        Hence the calibration is that at which both would spend alike on all the claims. Matched on
        its own half alone, it would overspend on the other by more than the whole will on later claims.
        """
        tick = whole.tick
        model = most_likely(Contacts.of(History(self._halves[half], self._settings.claim_ttl), tick), tick)
        if math.isinf(model.half_life) != math.isinf(whole.half_life):
            # With and without fading, no threshold means the same. Half the evidence must not decide that.
            model = replace(model, half_life=whole.half_life)
        if not trades:
            return replace(model, calibration=whole.calibration)
        model = _tuned(model, trades[half], listed)
        scale = both.threshold_for(whole, self._volume) / both.threshold_for(model, self._volume)
        return replace(model, calibration=min(whole.calibration * scale, MAX_FACTOR))

    def _fold(self, model: Model, half: int) -> Fold:
        """`model` is of this half, and the other is judged. Each fold has a sample of its own."""
        users = self._history.names.texts(some_users(self._history, 1, _REPLAY_PATHS, 0.25 + half / 2))
        whole, guarded = guarding_only(users, self._recording, self._guarded)
        unseen, _ = guarding_only(users, self._halves[1 - half], self._guarded)
        return Fold(whole, unseen, replace(self._settings, model=model), guarded)


def _tuned(likely: Model, trade: Trade, listed: PastShares | None) -> Model:
    """The model tuned with the `listed` past shares, which may be empty. With None it is not tuned."""
    return likely if listed is None else trade.tuned(replace(likely, past_shares=listed))
