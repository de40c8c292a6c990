import csv
from dataclasses import replace
from statistics import mean, stdev

import pytest
from matplotlib.image import imread

from replay.paper.experiments import reproduce
from replay.paper.peak_load import measure
from replay.paper.setting import PRINTED, SAMPLED, SETTINGS, Plan
from replay.run import replay
from replay.scoring import Truth, score

SMALL = tuple(
    replace(outbreak, users=150, claims=10, ticks=40) for outbreak in (replace(PRINTED, scale=1.5), SAMPLED)
)
PLAN = Plan(
    runs=2,
    outbreaks=SMALL,
    guarded=5,
    horizons=(1, 3),
    betas=(0.5, 0.9),
    fractions=(0, 0.1),
    efficacies=(1,),
    caps=(1, 50),
    capped_runs=1,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "new"
    reproduce(PLAN, folder)
    return folder


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_no_policy_breaks_the_guarantee_or_beats_the_optimum_and_all_agree_at_horizon_one(folder):
    cases = {}
    for row in rows_of(folder / "peak_load.csv"):
        assert row["violations"] == "0"
        case = row["graph"], row["beta"], row["horizon"]
        cases.setdefault(case, {})[row["policy"]] = float(row["peak_load"])
    assert len(cases) == 8
    for (*_, horizon), peaks in cases.items():
        assert len(peaks) == 6
        assert peaks["optimum"] == min(peaks.values())
        assert (len(set(peaks.values())) == 1) == (horizon == "1")


@pytest.mark.parametrize("policy", ["early", "delayed"])
def test_runs_side_by_side_give_the_mean_and_deviation_of_the_runs_apart(folder, policy):
    settings, peaks = replace(SETTINGS, policy=policy, horizon=3, beta=0.9), []
    for seed in PLAN.run_seeds():
        recording, guarded = replace(SMALL[1], guarded=PLAN.guarded).simulate(seed)
        truth = Truth(recording, settings, guarded)
        peaks.append(score(truth, settings, replay(recording, settings, guarded)).peak_load)
    wanted = {"graph": "sampled", "beta": "0.9", "horizon": "3", "policy": policy}
    (row,) = (row for row in rows_of(folder / "peak_load.csv") if wanted.items() <= row.items())
    assert float(row["peak_load"]) == pytest.approx(mean(peaks), abs=1e-4)
    assert float(row["peak_load_sd"]) == pytest.approx(stdev(peaks), abs=1e-4)


def test_guarding_lowers_the_spread_curve(folder):
    last = [float(row["misinformed"]) for row in rows_of(folder / "spread.csv") if row["tick"] == "40"]
    assert last[0] > last[1]
    assert last[2] > 2 * last[3]


@pytest.mark.parametrize("name", ["peak_load.png", "spread.png"])
def test_the_plots_have_colour_in_them(folder, name):
    red, _, blue = imread(folder / name).transpose(2, 0, 1)[:3]
    assert (abs(red - blue) > 0.1).mean() > 0.002


def test_a_seed_repeats_and_reusing_a_replay_between_betas_changes_nothing():
    def at_last_beta(*betas):
        return list(measure(SMALL[1], replace(PLAN, horizons=(3,), betas=betas)))[-1]

    assert at_last_beta(0.5) == at_last_beta(0.9, 0.5)
    assert not set(Plan(seed=0).run_seeds()) & set(Plan(seed=1).run_seeds())
