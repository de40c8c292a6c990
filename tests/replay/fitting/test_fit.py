import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from replay.fitting import Fit, calibration, fit, outbreak_from, write_fit
from replay.fitting.calibration import calibrated
from replay.fitting.transmission import Contacts, most_likely
from replay.recording import Recording
from replay.scoring.history import History
from replay.sources.parts import Part, part_of
from replay.sources.scenarios import BURST, STEADY
from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.core.events import Event, Follow, Share, Unfollow, in_steps, recorded_order
from scheduler.core.model import Model
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, MINUTE
from scheduler.formats.files.models import read_model, write_model
from tests.replay.streams import random_stream, recording

LEVELED = Settings("leveled")
TRUE = Model(MINUTE, 0.04, 4.0 * MINUTE)
#: Every claim starts with one of the two best-connected users, three times as often with the first.
FADING = replace(
    STEADY,
    users=300,
    mean_degree=5,
    probability=0.04,
    half_life=4.0 * MINUTE,
    ticks=260,
    claims=100,
    origination=(3, 1),
)


@pytest.fixture(scope="module")
def stream() -> Recording:
    return FADING.simulate(0).recording


@pytest.fixture(scope="module")
def found(stream: Recording) -> Fit:
    return fit(stream, Settings("delayed"))


def contacts(stream: Recording) -> Contacts:
    return Contacts.of(History(stream, DAY), MINUTE)


def test_it_recovers_the_chance_and_half_life_and_invents_nothing_else(found: Fit) -> None:
    model = found.model
    assert model.probability == pytest.approx(0.04, rel=0.1)
    assert model.half_life == pytest.approx(4 * MINUTE, rel=0.1)
    assert (model.dilution, model.origin_boost) == (0, 1)


def test_it_recovers_who_starts_claims_and_how_often(found: Fit) -> None:
    assert found.origination.rates == pytest.approx([0.375, 0.125], abs=0.08)
    assert found.origination.standing == pytest.approx([0, 1 / 300], abs=1e-3)


def test_cascades_on_the_tuned_graph_grow_like_the_recorded_ones(found: Fit) -> None:
    assert found.simulated == pytest.approx(found.curve.sharers, rel=0.2)


def test_plain_si_is_recognised_though_the_recording_stops_in_mid_cascade() -> None:
    stream = replace(BURST, users=300, ticks=60).simulate(0).recording
    model = most_likely(contacts(stream), MINUTE)
    assert model.probability == pytest.approx(0.01, rel=0.05)
    assert model.half_life == math.inf


def test_it_recovers_dilution_and_the_origins_boost() -> None:
    """Each claim is posted by the hub of one star, and shared again by that of another, out of the blue."""
    rng, sizes = np.random.default_rng(0), [4, 16, 64, 256]
    edges = [(f"{size}.{fan}", str(size)) for size in sizes for fan in range(size)]
    events: list[Event] = []
    for claim in range(400):
        for start, size, boost in zip((0, 1), rng.choice(sizes, 2, replace=False), (8, 1), strict=True):
            events.append(Share(str(size), str(claim), start * MINUTE))
            hazard = boost * 0.02 / math.sqrt(size)
            for fan, wait in enumerate(rng.geometric(-math.expm1(-hazard), size).tolist()):
                if start + wait <= 20:
                    events.append(Share(f"{size}.{fan}", str(claim), (start + wait) * MINUTE))
    graph = LoadedGraph.from_columns(*(texts(ends) for ends in zip(*edges, strict=True)))
    stream = Recording(graph, list(in_steps(sorted(events, key=recorded_order))))
    model = most_likely(contacts(stream), MINUTE)
    assert (model.probability, model.dilution, model.origin_boost) == pytest.approx((0.02, 0.5, 8), rel=0.15)


def test_a_contact_lasts_only_while_the_follow_does() -> None:
    events: list[Event] = [
        Share("a", "x", 0),
        Unfollow("b", "a", 2 * MINUTE),
        Follow("d", "a", 3 * MINUTE),
        Share("b", "x", 5 * MINUTE),
        Share("d", "x", 6 * MINUTE),
    ]
    found = contacts(recording("ba ca", events))
    rows = zip(found.since.tolist(), found.until.tolist(), (found.outcome >= 0).tolist(), strict=True)
    # The follower `c` is watched for three ticks longer than the one transmission took.
    assert sorted(rows) == [(0, 1, False), (0, 5, False), (3, 5, True)]


def test_calibration_mends_a_wrong_chance_for_claims_that_it_never_saw() -> None:
    stream = replace(FADING, probability=0.02).simulate(0).recording
    wrong = replace(TRUE, probability=0.1)
    mended = calibrated(wrong, part_of(stream, Part(1, 1, 2)), DAY)
    rest = replace(part_of(stream, Part(2, 2, 2)), graph=replace(stream.graph, probability=None))

    def error(model: Model) -> float:
        bins = [each for each in calibration(rest, Settings(model=model)) if each.low >= 0.1]
        return sum(abs(b.predicted - b.observed) * b.pairs for b in bins) / sum(b.pairs for b in bins)

    assert error(mended) < 0.07 < error(wrong)


def test_the_file_serves_the_scheduler_and_the_simulator(found: Fit, tmp_path: Path) -> None:
    write_fit(found, path := tmp_path / "model.toml")
    assert read_model(path) == found.model
    again = outbreak_from(path, replace(FADING, users=50, probability=0.5, origination=()))
    assert again.simulate(1).recording.event_count == pytest.approx(100 * found.curve.sharers[-1], rel=0.3)


def test_a_model_without_the_fitted_tables_cannot_be_simulated(tmp_path: Path) -> None:
    write_model(TRUE, path := tmp_path / "model.toml")
    with pytest.raises(InputError, match=r"model\.toml.*chung_lu"):
        outbreak_from(path, BURST)


@pytest.mark.parametrize("events", [[], [Share("a", "x", 1)], [Share("a", "x", 1), Share("b", "x", 2)]])
def test_a_recording_without_a_transmission_is_refused(events: list[Event]) -> None:
    with pytest.raises(InputError, match="nothing to fit"):
        fit(recording("ba", events), LEVELED)


def test_one_transmission_is_enough() -> None:
    found = fit(recording("ba", [Share("a", "x", 0), Share("b", "x", MINUTE)]), LEVELED)
    assert (found.claims, found.transmissions) == (1, 1)
    assert any("too few claims to hold any back" in caution for caution in found.cautions)


@pytest.mark.parametrize("seed", [1, 2])
def test_live_changes_and_strangers_are_ordinary_input(seed: int) -> None:
    stream, guarded = random_stream(seed, MINUTE)
    found = fit(stream, LEVELED, guarded)
    assert found.model.budget.expected_volume >= 1
    assert 0 < found.model.probability < 0.5
