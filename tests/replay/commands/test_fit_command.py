from pathlib import Path

import pytest
from typer.testing import CliRunner

from replay.cli import app
from scheduler.core.units import MINUTE
from scheduler.formats.files.models import read_model


def run(line: str) -> str:
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_a_simulated_stream_is_fitted_and_simulated_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("simulate --out first --user-count 200 --claims 20 --ticks 40 --probability 0.03")
    output = run("fit --dataset first --tick 60s --out models/first.toml")
    model = read_model(Path("models/first.toml"))
    assert (model.tick, model.probability) == (MINUTE, pytest.approx(0.03, rel=0.1))
    assert "plain SI" in output
    run("simulate --model models/first.toml --out second --ticks 40")
    assert Path("second/events.jsonl").stat().st_size > 0
