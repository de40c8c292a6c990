"""The options that make a replay comparable with life: a period of time, and a half-life of load."""

import json
from datetime import timedelta
from pathlib import Path

import pytest

from scheduler import InputError, Scheduler
from scheduler.formats.files.models import read_model

RELEASED = Path(__file__).parent / "released"
SOURCE = ("--graph", "graph.csv", "--events", "events.jsonl", "--policy", "delayed")
EVENTS = [
    {"user": "ben", "claim": "early", "time": "2026-10-31T23:59:59Z"},
    {"type": "follow", "follower": "cy", "followee": "ben", "time": "2026-10-31T23:59:59.5Z"},
    {"user": "ben", "claim": "first", "time": "2026-11-01T00:00:00Z"},
    {"user": "ben", "claim": "second", "time": "2026-11-01T06:00:00Z"},
    {"type": "retract", "claim": "first", "time": "2026-12-01T00:00:00Z"},
    {"user": "ben", "claim": "late", "time": "2026-12-01T00:00:00Z"},
]
NOVEMBER = ("--since", "2026-11-01", "--until", "2026-12-01")


@pytest.fixture(autouse=True)
def _files(cli):
    Path("graph.csv").write_text("follower,followee\nana,ben\n")
    Path("events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in EVENTS))


def test_a_period_keeps_its_own_shares_and_the_follows_from_before_it(cli):
    result = json.loads(cli("run", *SOURCE, *NOVEMBER, "--json", "--deliveries", "out").out)
    sent = {(each["user"], each["claim"]) for each in map(json.loads, Path("out").read_text().splitlines())}
    assert sent == {(user, claim) for user in ("ana", "cy") for claim in ("first", "second")}
    assert result["source"]["events"] == 3


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--since", "2027-01-01"), "from 2026-10-31T23:59:59Z to 2026-12-01T00:00:00Z"),
        (("--until", "soon"), "'soon'"),
        (("--beta", "0.9", "--load-half-life", "6h"), "not both"),
        (("--load-half-life", "0s"), "--load-half-life"),
    ],
)
def test_bad_usage(cli, flags, cause):
    status, _, said = cli("run", *SOURCE, *flags)
    assert status == 2
    assert cause in said


@pytest.mark.parametrize("tick", ["1s", "1m", "1d"])
def test_a_load_halves_in_its_half_life_whatever_the_tick(cli, tick):
    Path("options.toml").write_text("beta = 0.1")
    flags = ("--tick", tick, "--load-half-life", "6h", "--config", "options.toml", "--json")
    assert json.loads(cli("run", *SOURCE, *NOVEMBER, *flags).out)["max_peak_load"] == pytest.approx(1.5)


def test_fit_records_the_half_life_that_it_was_given(cli):
    assert cli("fit", "--dataset", RELEASED, "--load-half-life", "2m", "--out", "model.toml").status == 0
    assert read_model(Path("model.toml")).budget.beta == pytest.approx(0.5**0.5)


def test_the_python_api_takes_a_half_life_but_not_with_a_beta():
    Scheduler("graph.csv", tick="1d", load_half_life=timedelta(seconds=1), policy="leveled").share(
        "ben", "c", 0
    )
    with pytest.raises(InputError, match="not both"):
        Scheduler("graph.csv", beta=0.9, load_half_life="6h")


def test_a_replay_with_a_catalogue_says_that_it_knows_the_future(cli, caplog):
    Path("reviews.csv").write_text("claim,title\nfirst,No\n")
    cli("run", *SOURCE)
    assert "match" not in caplog.text
    cli("run", *SOURCE, "--catalogue", "reviews.csv")
    assert "prebunk-scheduler match" in caplog.text
