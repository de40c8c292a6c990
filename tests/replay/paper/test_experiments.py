import csv
from dataclasses import replace

import pytest
from matplotlib.image import imread

from replay.paper.experiments import reproduce
from replay.paper.peak_load import BLIND_TO_LOAD, measure
from replay.paper.setting import PRINTED, SAMPLED, Plan

SMALL = tuple(replace(outbreak, users=150, claims=10, ticks=40) for outbreak in (PRINTED, SAMPLED))
PLAN = Plan(
    runs=2,
    load_outbreaks=SMALL,
    guarded=5,
    horizons=(1, 3),
    betas=(0.5, 0.9),
    spread_outbreaks=SMALL[1:],
    fractions=(0, 0.1),
    efficacies=(1,),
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
    for row in rows_of(folder / "peak_load_runs.csv"):
        assert row["violations"] == "0"
        case = row["graph"], row["beta"], row["seed"], row["horizon"]
        cases.setdefault(case, {})[row["policy"]] = float(row["peak_load"])
    assert len(cases) == 16
    for (*_, horizon), peaks in cases.items():
        assert len(peaks) == 6
        assert peaks["optimum"] == min(peaks.values())
        assert (len(set(peaks.values())) == 1) == (horizon == "1")


def test_the_summary_is_the_mean_and_deviation_of_the_runs(folder):
    runs = rows_of(folder / "peak_load_runs.csv")
    for row in rows_of(folder / "peak_load.csv"):
        same = [
            run for run in runs if all(run[key] == row[key] for key in ("graph", "beta", "horizon", "policy"))
        ]
        first, second = (float(run["peak_load"]) for run in same)
        assert float(row["peak_load"]) == pytest.approx((first + second) / 2, abs=1e-4)
        assert float(row["peak_load_sd"]) == pytest.approx(abs(first - second) / 2**0.5, abs=1e-4)


def test_guarding_lowers_the_spread_curve(folder):
    last = [float(row["misinformed"]) for row in rows_of(folder / "spread.csv") if row["tick"] == "40"]
    assert last[0] > 2 * last[1]


@pytest.mark.parametrize("name", ["peak_load.png", "spread.png"])
def test_the_plots_have_colour_in_them(folder, name):
    red, _, blue = imread(folder / name).transpose(2, 0, 1)[:3]
    assert (abs(red - blue) > 0.1).mean() > 0.002


def test_a_seed_repeats_and_policies_blind_to_load_may_share_a_run_between_betas():
    def blind(*betas):
        runs = measure(SMALL[1], 7, replace(PLAN, horizons=(3,), betas=betas))
        return [run for run in runs if run.beta == 0.5 and run.policy in BLIND_TO_LOAD]

    assert blind(0.5) == blind(0.9, 0.5)
    assert not set(Plan(seed=0).run_seeds()) & set(Plan(seed=1).run_seeds())
