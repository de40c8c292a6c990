"""The budget: the search on made-up curves, then `fit` on a stream with claims that it never sees."""

import math
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from replay.fitting import Caps, fit
from replay.fitting.cautions import cautions
from replay.fitting.sample import guarding_only, some_users
from replay.fitting.threshold import Fold, Outcome, best_threshold, outcome_of, with_less_headroom
from replay.recording import Recording
from replay.scoring import Truth
from replay.scoring.history import History
from replay.sources.parts import Part, part_of
from replay.sources.scenarios import STEADY
from scheduler.core.arrays import texts
from scheduler.core.events import Activity, Share
from scheduler.core.model import Budget, Model
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, MINUTE
from tests.replay.streams import random_stream, recording

LEVELED = Settings("leveled")
MODEL = Model(MINUTE, 0.02, 4.0 * MINUTE)


@pytest.fixture(scope="module")
def stream():
    """Without the graph's probabilities, as a real recording is."""
    scenario = replace(
        STEADY, users=400, mean_degree=5, probability=0.02, half_life=4.0 * MINUTE, ticks=200, rate=3.0
    )
    simulated = replace(scenario, claims=500).simulate(0).recording
    return replace(simulated, graph=replace(simulated.graph, probability=None))


@pytest.fixture(scope="module")
def on_unseen(stream):
    """A threshold's outcome on the second half of the claims. Each distinct replay is done once."""
    unseen = part_of(stream, Part(2, 2, 2))
    fold_for = cache(lambda model: whole_fold(unseen, model))
    outcome = cache(lambda model, risk: outcome_of([fold_for(model)], risk, headroom=model.headroom))
    # A model's own threshold and budget play no part in a replay that is given a threshold.
    return lambda model, risk: outcome(replace(model, min_risk=None, budget=None), risk)


def whole_fold(stream, model):
    return Fold(stream, stream, replace(LEVELED, model=model), stream.graph.ids)


@pytest.mark.parametrize("guess", [1e-4, 0.1, 10])
@pytest.mark.parametrize("limits", [Caps(), Caps(1.1, 2), Caps(5, 1.02)])
@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_the_search_spends_nearly_all_of_whichever_limit_binds(guess, limits, power):
    def curve(risk):
        extra = (0.03 / -math.log1p(-risk)) ** power
        return Outcome(risk, 1 + extra, 1 + extra / 20, extra / (1 + extra))

    best = best_threshold(curve, limits, guess)
    most = min(limits.volume - 1, 20 * (limits.peak - 1))
    assert best.within(limits)
    assert best.warned >= 0.95 * most / (1 + most)


def test_where_the_budget_never_binds_the_search_takes_the_highest_threshold_that_warns_of_most():
    best = best_threshold(lambda risk: Outcome(risk, 1.2, 1.0, min(0.3, 0.01 / risk)), Caps(), 0.5)
    assert (best.warned, best.min_risk > 0.003) == (0.3, True)


def test_the_search_goes_on_over_a_short_plateau():
    def curve(risk):
        return Outcome(risk, 1.4, 1.0, 0.2) if risk > 0.15 else Outcome(risk, 1.45, 1.0, 0.4)

    assert best_threshold(curve, Caps(), 0.3).warned == 0.4


def test_a_peak_under_delayeds_is_found_between_the_ends():
    def curve(risk):
        return Outcome(risk, 1 + 0.005 / risk, 0.7 if 0.2 < risk < 0.4 else 0.95, 1 - risk)

    assert best_threshold(curve, Caps(1.5, 0.8), 0.02).peak == 0.7


def test_where_nothing_is_within_the_budget_the_search_takes_the_nearest():
    assert best_threshold(lambda risk: Outcome(risk, 3 - risk, 1.0, 0.5), Caps(), 0.1).min_risk > 0.99


@pytest.mark.parametrize(
    ("limits", "warning_kept", "headroom"),
    [(Caps(), 0.9, 0.4), (Caps(), 0.5, 1), (Caps(1.5, 2), 2, 1)],
)
def test_less_headroom_is_taken_only_where_the_peak_binds_and_it_warns_of_more(
    limits, warning_kept, headroom
):
    def curve(risk, headroom=1):
        extra, (peak, warning) = 0.1 / risk, (1, 1) if headroom == 1 else (0.6, warning_kept)
        return Outcome(risk, 1 + extra, 1 + peak * extra / 6, warning * extra / 2)

    first = best_threshold(curve, limits, 0.3)
    best, found = with_less_headroom(first, curve, limits)
    assert (found, best.within(limits), best.warned > first.warned) == (headroom, True, headroom < 1)


def test_less_headroom_is_taken_where_the_peak_holds_only_as_carried_forward():
    def curve(risk, headroom=1):
        return Outcome(risk, 1 + 0.1 / risk, 1.03, 0.3 + headroom / 100, measured_peak=1.09)

    assert with_less_headroom(best_threshold(curve, Caps(), 0.3), curve, Caps())[1] == 0.4


def test_less_headroom_is_no_precaution_where_it_leaves_no_room_to_spend():
    def curve(risk, headroom=1):
        volume = min(1 + 0.1 / risk, 2 if headroom == 1 else 1.18)
        return Outcome(risk, volume, 1.03, (volume - 1) / 2, measured_peak=1.09)

    best, headroom = with_less_headroom(best_threshold(curve, Caps(), 0.3), curve, Caps())
    assert (headroom, best.volume) == (1, pytest.approx(1.49, abs=0.01))


@pytest.mark.parametrize("guess", [0.02, 0.3, 2])
def test_the_budget_is_spent_though_the_last_of_it_gains_little(guess):
    def curve(risk):
        extra = 0.06 / -math.log1p(-risk)
        return Outcome(risk, 1 + extra, 1.0, 0.5 + extra / 200)

    assert 1.48 <= best_threshold(curve, Caps(), guess).volume <= 1.5


def test_less_headroom_lowers_the_peak_of_a_wrong_forecast(stream):
    fold = whole_fold(stream, replace(MODEL, calibration=5))
    full, less = (outcome_of([fold], LEVELED.min_risk, headroom=headroom) for headroom in (1, 0.2))
    assert less.peak < full.peak


@pytest.mark.parametrize("limits", [Caps(1.2, 2), Caps(1.5, 2), Caps(5, 1.01)])
def test_the_budget_holds_on_unseen_claims_and_is_used(stream, on_unseen, limits):
    model = fit(part_of(stream, Part(1, 1, 2)), LEVELED, limits=limits).model
    seen = on_unseen(model, model.min_risk)
    hindsight = best_threshold(lambda risk: on_unseen(model, risk), limits, 0.3)
    assert model.budget.expected_volume <= limits.volume
    assert model.budget.expected_peak <= limits.peak
    assert seen.volume <= limits.volume + 0.15
    assert seen.peak <= limits.peak + 0.05
    assert seen.warned >= 0.9 * hindsight.warned
    assert seen.warned == pytest.approx(model.budget.expected_warned, abs=0.06)


def test_two_folds_count_each_claim_once(stream):
    settings = replace(LEVELED, model=MODEL, min_risk=0.1)
    folds = [Fold(stream, part_of(stream, Part(n, n, 2)), settings, stream.graph.ids) for n in (1, 2)]
    assert outcome_of(folds, 0.1) == pytest.approx(outcome_of([whole_fold(stream, MODEL)], 0.1))


def test_the_peak_of_a_part_is_carried_forward_to_the_whole_stream():
    """Each claim comes near one fan, and exposes them half the time. With more, most fans are exposed."""
    rng, events, groups = np.random.default_rng(0), [], range(100)
    for claim, group in enumerate(rng.choice(groups, 300).tolist()):
        events.append(Share(f"source{group}", str(claim), claim * 10 * MINUTE))
        if rng.random() < 0.5:
            events.append(Share(f"friend{group}", str(claim), (claim * 10 + 3) * MINUTE))
    fans, friends, sources = ([f"{role}{group}" for group in groups] for role in ("fan", "friend", "source"))
    whole = Recording(
        LoadedGraph.from_columns(texts(fans + friends), texts(friends + sources)), [Activity.of(events)]
    )
    settings, third = replace(LEVELED, model=MODEL), part_of(whole, Part(1, 1, 3))
    folds = [Fold(third, part_of(third, Part(n, n, 2)), settings, texts(fans)) for n in (1, 2)]
    truth = outcome_of([Fold(whole, whole, settings, texts(fans))], 0.05).peak
    assert abs(outcome_of(folds, 0.05, 1 / 3).peak - truth) < abs(outcome_of(folds, 0.05).peak - truth) - 0.1


def test_a_sample_has_its_due_of_the_exposures(stream):
    history, truth = History(stream, DAY), Truth(stream, LEVELED)
    users = some_users(history, 1, 1)
    assert len(set(users.tolist())) == 200
    assert np.isin(truth.users, users).mean() == pytest.approx(200 / len(history.names), rel=0.1)


@pytest.mark.parametrize("seed", [1, 2, 3, 5])
def test_a_sample_keeps_its_own_guard_events_and_no_others(seed):
    stream, guarded = random_stream(seed)
    whole = Truth(stream, LEVELED, guarded)
    users = whole.names.texts(whole.guarded[::2])
    sampled, listed = guarding_only(users, stream, guarded)
    part = Truth(sampled, LEVELED, listed)
    assert set(part.names.texts(part.guarded).to_pylist()) == set(users.to_pylist())
    assert all(part.exposures_of(user) == whole.exposures_of(user) for user in users.to_pylist())


GOOD = replace(MODEL, budget=Budget(1.5, 1.05, 1.4, 1.0, 0.3, "leveled", 0.9, 2, DAY))


def said(model=GOOD, settings=LEVELED, pause=DAY, **budget):
    events = [Share(user, str(claim), time) for claim in range(40) for user, time in (("a", 0), ("b", pause))]
    history = History(recording("ba", events), settings.claim_ttl)
    model = replace(model, budget=model.budget and replace(model.budget, **budget))
    return cautions(model, settings, history, 1_000)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ({"expected_warned": 0.01}, "next to nothing"),
        ({"expected_volume": 1.7}, "the budget is not met: expect 1.70"),
        ({"pause": 45 * DAY - 5}, "outlast the TTL: 50% of shares .* --claim-ttl 45d"),
        ({"model": replace(GOOD, half_life=2.0 * DAY)}, "half-life is implausible"),
        ({"model": replace(GOOD, half_life=1e6)}, "half-life is implausible"),
        ({"model": replace(GOOD, calibration=500)}, "calibration of 500 is implausible"),
        ({"model": MODEL}, "no guarded user was exposed"),
        ({"model": MODEL, "settings": Settings("early")}, "early takes none"),
        ({"model": MODEL, "settings": Settings(horizon=1)}, "horizon 1"),
    ],
)
def test_each_fault_gets_one_plain_warning(case, words):
    (caution,) = said(**case)
    assert re.search(words, caution)


def test_a_sound_fit_gets_none_and_nor_does_one_that_lowers_the_peak():
    assert said() == said(expected_warned=0.01, expected_peak=0.7) == []
