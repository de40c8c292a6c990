"""`fit` as a user runs it, and its file in a replay, the daemon's options and the Python API.

`released` holds a simulated stream, the model file of version 1 that the first release fitted to it, and that
release's deliveries under `leveled`. Never edit them.
"""

import json
from pathlib import Path

import pytest

from scheduler import Scheduler
from scheduler.core.units import MINUTE
from scheduler.formats.files.models import read_model

RELEASED = Path(__file__).parent / "released"
SOURCE = ("--dataset", RELEASED)


def test_a_simulated_stream_is_fitted_and_simulated_again(cli):
    cli(
        *[
            "simulate",
            "--out",
            "first",
            "--user-count",
            "200",
            "--claims",
            "20",
            "--ticks",
            "40",
            "--probability",
            "0.03",
        ]
    )
    output = cli("fit", "--dataset", "first", "--tick", "60s", "--out", "models/first.toml").out
    model = read_model(Path("models/first.toml"))
    assert (model.tick, model.probability) == (MINUTE, pytest.approx(0.03, rel=0.1))
    assert "plain SI" in output
    assert cli("simulate", "--model", "models/first.toml", "--out", "second", "--ticks", 40).status == 0
    assert Path("second/events.jsonl").stat().st_size > 0


def test_a_model_of_version_1_gives_the_deliveries_that_it_gave(cli):
    cli(
        "run", *SOURCE, "--policy", "leveled", "--model", RELEASED / "model.toml", "--deliveries", "now.jsonl"
    )
    assert Path("now.jsonl").read_text() == (RELEASED / "deliveries.jsonl").read_text()
    assert cli("simulate", "--model", RELEASED / "model.toml", "--out", "alike", "--ticks", 40).status == 0


def test_the_fitted_threshold_applies_unless_another_is_given(cli):
    printed = cli("fit", *SOURCE, "--max-volume", 1.02, "--max-peak", 2, "--out", "model.toml").out
    model = read_model(Path("model.toml"))
    assert (model.budget.policy, model.budget.max_volume, model.budget.max_peak) == ("leveled", 1.02, 2)
    assert f"{model.min_risk}, unless --min-risk" in printed
    assert f"{model.budget.expected_warned:.1%}" in printed

    counts = set()
    for given, used in ((None, model.min_risk), (0.33, 0.33), (0, 0)):
        flags = () if given is None else ("--min-risk", given)
        run = json.loads(
            cli("run", *SOURCE, "--policy", "leveled", "--model", "model.toml", "--json", *flags).out
        )
        api = Scheduler(RELEASED / "graph.csv", policy="leveled", model="model.toml", min_risk=given)
        assert run["settings"]["min_risk"] == used
        assert len(list(api.replay(RELEASED / "events.jsonl"))) == run["deliveries"]
        counts.add(run["deliveries"])
    assert len(counts) == 3


def test_it_takes_the_daemons_configuration_though_that_names_the_file_to_be_written(cli):
    Path("daemon.toml").write_text('model = "model.toml"\npolicy = "equidistant"\nmin-risk = 0.2\nshards = 2')
    for _ in ("written", "overwritten"):
        assert cli("fit", *SOURCE, "--config", "daemon.toml", "--out", "model.toml").status == 0
    model = read_model(Path("model.toml"))
    assert (model.min_risk, model.budget.policy) == (0.2, "equidistant")


def test_with_nobody_to_protect_it_writes_no_threshold_and_says_so(cli, caplog):
    Path("users.txt").write_text("a-stranger\n")
    assert cli("fit", *SOURCE, "--users", "users.txt", "--out", "model.toml").status == 0
    assert read_model(Path("model.toml")).min_risk is None
    assert "no guarded user was exposed" in caplog.text


@pytest.mark.parametrize("flags", ["--max-volume 0.9", "--max-peak 0", "--max-volume nan", "--tick 0s"])
def test_a_budget_that_cannot_be_is_refused(cli, flags):
    status, _, error = cli("fit", *SOURCE, "--out", "model.toml", *flags.split())
    assert (status, flags.split()[0] in error, Path("model.toml").exists()) == (2, True, False)


def test_every_command_takes_erasures_pauses_and_late_shares(cli):
    shares = [json.loads(line) for line in (RELEASED / "events.jsonl").read_text().splitlines()]
    erased, times = shares[0]["user"], [share["time"] for share in shares]
    more = [
        {"type": "pause", "time": times[10]},
        {"type": "resume", "time": times[20]},
        {"type": "erase", "user": erased, "time": times[25]},
        {"type": "profile", "user": shares[1]["user"], "language": "de", "time": times[25]},
        {"type": "prebunk", "claim": "late", "title": "No", "time": times[30]},
        {"user": shares[1]["user"], "claim": "late", "time": times[30], "posted": times[0]},
    ]
    Path("events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in shares + more))
    assert (
        cli("convert", "--graph", RELEASED / "graph.csv", "--events", "events.jsonl", "--out", "c").status
        == 0
    )
    assert len(Path("c/events.jsonl").read_text().splitlines()) == len(shares + more)

    scores = json.loads(cli("compare", "--dataset", "c", "--json", "--report", "page.html").out)["policies"]
    assert not any(any(each["violations"].values()) for each in scores.values())
    unscored = scores["delayed"]["exposures_before_review"]
    assert f"{unscored} more exposure" in Path("page.html").read_text()
    assert f"{unscored} more exposure" in cli("run", "--dataset", "c").out
    assert cli("effect", "--dataset", "c", "--holdout", 0.5).status == 0
    assert cli("fit", "--dataset", "c", "--out", "model.toml").status == 0
    assert f'"{erased}"' in (RELEASED / "model.toml").read_text()
    assert f'"{erased}"' not in Path("model.toml").read_text()
