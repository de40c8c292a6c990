import csv
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from replay.cli import app
from replay.paper import experiments
from replay.paper.setting import SAMPLED
from scheduler.core.errors import InputError


def test_flags_reach_the_experiments(tmp_path, monkeypatch):
    """Everything runs, on a plan cut down to size."""
    tiny, reproduce = (replace(SAMPLED, users=60, claims=3, ticks=20),), experiments.reproduce
    small = {"outbreaks": tiny, "horizons": (2,), "betas": (0.5,), "caps": (2,)}
    monkeypatch.setattr(experiments, "reproduce", lambda plan, out: reproduce(replace(plan, **small), out))

    flags = ["--out", str(tmp_path), "--runs", "1", "--seed", "3", "--efficacy", "0.25"]
    result = CliRunner().invoke(app, ["paper", *flags], catch_exceptions=False)

    def column(name, field):
        return {row[field] for row in csv.DictReader((tmp_path / name).read_text().splitlines())}

    assert "Guarantee violations: 0" in result.stdout
    assert column("spread.csv", "efficacy") == {"0.25"}
    assert column("capped.csv", "rule") == {"first-come", "best-connected", "priority"}
    assert column("peak_load.csv", "peak_load_sd") == {"0"}


@pytest.mark.parametrize("flags", [("--efficacy", "1.5"), ("--runs", "0"), ("--runs", "1000")])
def test_bad_flags_are_refused_before_any_work(tmp_path, flags):
    with pytest.raises(InputError, match=flags[0]):
        CliRunner().invoke(app, ["paper", "--out", str(tmp_path / "out"), *flags], catch_exceptions=False)
    assert not (tmp_path / "out").exists()
