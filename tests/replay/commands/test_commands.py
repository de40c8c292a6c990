"""The commands as a user runs them, on files that `simulate` writes."""

import json
import tomllib
from datetime import timedelta
from pathlib import Path

import pytest

import replay
from scheduler import InputError
from scheduler.core.planning.policies import POLICIES

SMALL = ("--user-count", 120, "--guarded-count", 30, "--claims", 8, "--ticks", 40, "--probability", 0.05)


@pytest.fixture
def source(cli):
    assert cli("simulate", "--out", "sim", "--seed", 3, *SMALL).status == 0
    return "--graph", "sim/graph.csv", "--events", "sim/events.jsonl"


def lines(path):
    return Path(path).read_text().splitlines()


def test_simulate_follows_its_seed_and_overrides(cli, source):
    cli("simulate", "--out", "same", "--seed", 3, *SMALL)
    cli("simulate", "--out", "other", "--seed", 4, *SMALL)
    for name in ("graph.csv", "events.jsonl", "users.txt"):
        assert lines(f"sim/{name}") == lines(f"same/{name}") != lines(f"other/{name}")
    assert len(lines("sim/users.txt")) == 30
    assert lines("sim/graph.csv")[1].endswith(",0.05")
    assert len({json.loads(line)["claim"] for line in lines("sim/events.jsonl")}) <= 8


def test_simulate_takes_its_graph_from_a_fitted_model(cli, source):
    assert cli("fit", *source, "--out", "model.toml").status == 0
    assert cli("simulate", "--model", "model.toml", "--out", "again", "--claims", 3).status == 0
    fitted = tomllib.loads(Path("model.toml").read_text())["chung_lu"]
    edges = [line.split(",") for line in lines("again/graph.csv")[1:]]
    assert max(int(follower) for follower, *_ in edges) < fitted["users"]
    assert float(edges[0][2]) == pytest.approx(fitted["probability"], rel=1e-4)
    assert 1 <= len({json.loads(line)["claim"] for line in lines("again/events.jsonl")}) <= 3


def test_run_scores_what_it_writes(cli, source):
    outcome = cli("run", *source, "--users", "sim/users.txt", "--deliveries", "new/out.jsonl", "--json")
    result, written = json.loads(outcome.out), [json.loads(line) for line in lines("new/out.jsonl")]
    assert result["deliveries"] == len({delivery["id"] for delivery in written}) == len(written) > 0
    assert {delivery["user"] for delivery in written} <= set(lines("sim/users.txt"))
    assert not any(result["violations"].values())


def test_compare_gives_the_scores_of_run_in_a_table_as_json_and_to_python(cli, source):
    result = json.loads(cli("compare", *source, "--beta", 0.5, "--tick", "2m", "--json").out)
    alone = json.loads(cli("run", *source, "--beta", 0.5, "--tick", "2m", "--policy", "early", "--json").out)
    assert list(result["policies"]) == list(POLICIES)
    assert result["policies"]["early"].items() <= alone.items()

    table = cli("compare", *source, "--beta", 0.5, "--tick", "2m").out
    row = next(line for line in table.splitlines() if line.startswith("Peak load"))
    assert row.split()[-4:] == [f"{score['peak_load']:.3f}" for score in result["policies"].values()]
    assert f"{result['optimum']['peak_load']:.3f}" in table

    files = {"graph": Path(source[1]), "events": source[3]}
    assert replay.compare_policies(**files, beta=0.5, tick=timedelta(minutes=2)) == result
    with pytest.raises(InputError, match="no such option: betta"):
        replay.compare_policies(**files, betta=0.5)


def test_a_converted_dataset_replays_as_the_dataset_does(cli):
    for number, nodes in enumerate(["a,0\nb,100\nc,4000\nlone,5\n", "b,0\nc,7\n"], 1):
        folder = Path(f"class/{number}")
        folder.mkdir(parents=True)
        (folder / "nodes.csv").write_text("id,time\n" + nodes)
        (folder / "edges.txt").write_text("b a\nc b\n")
    assert cli("convert", "--dataset", "class", "--out", "plain").status == 0
    before, after = (
        json.loads(cli("run", "--dataset", folder, "--deliveries", f"{folder}.jsonl", "--json").out)
        for folder in ("class", "plain")
    )
    assert lines("class.jsonl") == lines("plain.jsonl") != []
    assert before["peak_load"] == after["peak_load"]
    assert "hindsight" in cli("run", "--dataset", "class").out


def test_publish_without_a_broker_prints_the_events(cli, source):
    assert cli("publish", *source).out.splitlines() == lines("sim/events.jsonl")
    moved = [json.loads(line) for line in cli("publish", *source, "--now", "--speed", 1e6).out.splitlines()]
    recorded = [json.loads(line) for line in lines("sim/events.jsonl")]
    assert [(e["user"], e["claim"]) for e in moved] == [(e["user"], e["claim"]) for e in recorded]
    assert moved[0]["time"] > recorded[-1]["time"]


def test_the_daemons_configuration_file_serves_a_replay(cli, source):
    Path("daemon.toml").write_text('graph = "sim/graph.csv"\nclock = "event"\npolicy = "delayed"\n')
    result = json.loads(cli("run", "--config", "daemon.toml", *source[2:], "--json").out)
    assert result["policy"] == "delayed"


def test_demo_shows_a_delivery_and_the_comparison_and_writes_the_report(cli):
    outcome = cli("demo")
    assert outcome.status == 0
    assert all(word in outcome.out for word in ('"reason"', *POLICIES))
    assert "<svg" in Path("prebunk-report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run", "give either"),
        ("run --graph sim/graph.csv", "give either"),
        ("run --dataset sim --events sim/events.jsonl", "give either"),
        ("run --dataset nowhere", "nowhere: no such folder"),
        ("run --dataset .", "not a known layout"),
        ("run --dataset sim --deliveries sim", "is a folder"),
        ("run --dataset sim --deliveries sim/events.jsonl", "would be overwritten"),
        ("run --dataset sim --users sim/users.txt --deliveries sim/users.txt", "would be overwritten"),
        ("convert --graph sim/graph.csv --events sim/events.jsonl --out sim", "would be overwritten"),
        ("publish --dataset sim --speed 0", "--speed: must be"),
        ("publish --dataset sim --speed nan", "--speed: must be"),
        ("simulate --out x --scenario platform --rate 2", "--rate does not apply"),
        ("simulate --out x --scenario platform --user-count 5", "too few"),
        ("simulate --out x --scenario flood", "--scenario"),
        ("simulate --out x --mean-degree 1e9", "fewer users"),
        ("simulate --out x --tick 365d --ticks 9000", "100 years"),
        ("simulate --out x --seed -1", "--seed"),
    ],
)
def test_bad_usage_gets_one_line_and_status_2(cli, source, arguments, message):
    outcome = cli(*arguments.split())
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err
