"""Quiet hours, zones and caps as a user gives them: to a replay, the daemon, `check` and the Python API."""

import json
from pathlib import Path

import pyarrow.parquet
import pytest

from replay import compare_policies
from scheduler import InputError, Scheduler
from tests.replay.commands.conftest import Outcome
from tests.service.operating import command, daemon

FILES = {
    "graph.csv": "follower,followee,probability\nana,ben,0.01\ndee,ben,0.01\nben,cy,0.01\n",
    "users.csv": "user,time_zone\nana,Europe/Berlin\nben,\ndee,america/new_york\n",
    # Berlin's clocks go forward in this night, so 08:00 there is 06:00 in UTC, and not 07:00.
    "events.csv": """type,user,claim,time,time_zone
share,cy,x,2026-03-28T22:30:00Z,
guard,ben,,2026-03-28T23:00:00Z,Asia/Tokyo
share,cy,y,2026-03-28T23:30:00Z,
share,ben,z,2026-03-29T05:59:00Z,
share,ben,w,2026-03-29T06:00:00Z,
share,ben,x,2026-03-29T12:00:00Z,
""",
}
SOURCE = ("--graph", "graph.csv", "--events", "events.csv")
LIMITS = ("--users", "users.csv", "--quiet-hours", "22:00-08:00", "--daily-cap", 2)
EXPECTED = [
    ("ben", "x", "exposed", False),
    ("dee", "x", "scheduled", True),
    ("ben", "y", "exposed", True),  # He has moved to Tokyo.
    ("dee", "y", "scheduled", True),
    ("ana", "z", "exposed", False),
    ("dee", "z", "exposed", False),
    ("ana", "w", "exposed", True),
    ("dee", "w", "exposed", False),
    ("ana", "y", "scheduled", True),
    ("ana", "x", "exposed", False),  # It is day, and she has had her two.
]


@pytest.fixture(autouse=True)
def files(cli):
    for name, text in FILES.items():
        Path(name).write_text(text)


def brief(deliveries):
    return [(d["user"], d["claim"], d["reason"], d.get("interrupt") is not False) for d in deliveries]


def lines(text):
    return list(map(json.loads, text.splitlines()))


def test_a_replay_marks_and_counts_what_may_not_interrupt(cli):
    result = json.loads(cli("run", *SOURCE, *LIMITS, "--deliveries", "out.jsonl", "--json").out)
    deliveries = lines(Path("out.jsonl").read_text())
    assert brief(deliveries) == EXPECTED
    assert [d["interrupt"] for d in deliveries if "interrupt" in d] == [False] * 5
    assert (result["silent"], sum(result["violations"].values())) == (5, 0)
    assert (
        result["settings"].items()
        >= {"quiet_hours": "22:00-08:00", "daily_cap": 2, "time_zone": "UTC"}.items()
    )
    assert "that may not interrupt" in cli("run", *SOURCE, *LIMITS, "--deliveries", "out.parquet").out
    assert brief(pyarrow.parquet.read_table("out.parquet").to_pylist()) == EXPECTED


def test_without_the_options_no_delivery_has_the_field_and_no_zone_in_the_table_is_read(cli):
    Path("users.csv").write_text(FILES["users.csv"].replace("Europe/Berlin", "CEST"))
    status, table, _ = cli("run", *SOURCE, "--users", "users.csv", "--deliveries", "out.jsonl")
    deliveries = Path("out.jsonl").read_text()
    assert (status, len(lines(deliveries))) == (0, 10)
    assert "interrupt" not in table + deliveries


def test_the_daemon_sends_the_same_and_shows_what_it_spends(cli, tmp_path):
    events = cli("publish", *SOURCE).out.splitlines()
    options = ("--graph", "graph.csv", *LIMITS, "--clock", "event", "--http", "127.0.0.1:0")
    with daemon(tmp_path / "daemon", *options) as running:
        running.send(*events, {"type": "guard", "user": "ana", "time_zone": "CEST", "time": "2026-03-30"})
        running.send({"type": "mark", "time": "2026-06-01T00:00:00Z"})
        running.until(lambda: running.metric("prebunk_scheduled_unexposed_total") == 2)
        running.until(lambda: running.metric("prebunk_deliveries_total") == len(EXPECTED))
        assert brief(running.deliveries) == EXPECTED
        assert "quiet hours 22:00-08:00, daily cap 2" in running.log
        assert "'CEST' is not a time zone" in running.log
        for name, value in {
            "silent_deliveries_total": 5,
            "scheduled_exposed_total": 1,
            "lead_time_seconds_count": 1,
            "lead_time_seconds_sum": (13 * 60 + 20) * 60,
            "volume_budget": 1.5,
        }.items():
            assert running.metric(f"prebunk_{name}") == value, name


def test_python_gives_the_same():
    options = {"users": "users.csv", "quiet_hours": "22:00-08:00", "daily_cap": 2}
    deliveries = Scheduler("graph.csv", **options).replay("events.csv")
    assert [(d.user, d.claim, d.reason, d.interrupt) for d in deliveries] == EXPECTED
    policies = compare_policies(graph="graph.csv", events="events.csv", **options)["policies"]
    assert policies["equidistant"]["silent"] == 5


def test_python_takes_a_default_zone_and_one_for_a_user():
    scheduler = Scheduler("graph.csv", quiet_hours="22:00-08:00", time_zone="Asia/Tokyo")
    scheduler.guard("dee", "2026-01-01T00:00Z", time_zone="America/Chicago")
    with pytest.raises(InputError, match="did you mean Europe/Berlin"):
        scheduler.guard("ana", "2026-01-01T00:00Z", time_zone="Europe/Berln")
    deliveries = scheduler.share("ben", "x", "2026-01-01T15:00Z")
    assert {d.user: d.interrupt for d in deliveries} == {"ana": False, "dee": True}


def check(*options):
    return Outcome(*command("check", "--graph", "graph.csv", "--http", "127.0.0.1:0", *options))


def test_check_says_what_is_in_force_and_warns_once_of_a_tick_that_may_never_find_a_user_awake():
    status, output, _ = check(*LIMITS, "--tick", "1d")
    assert status == 0
    assert "quiet hours 22:00-08:00, daily cap 2, default time zone UTC" in output
    assert "with a time zone of their own: 2" in output
    assert output.count("Use a shorter --tick") == 1


@pytest.mark.parametrize(
    ("options", "users", "cause"),
    [
        (("--quiet-hours", "22-8"), "", "--quiet-hours: quiet hours must be two times of day"),
        (("--quiet-hours", "08:00-08:00"), "", "end when they start"),
        (("--time-zone", "Europe/Berln"), "", "did you mean Europe/Berlin?"),
        (("--daily-cap", -1), "", "--daily-cap"),
        (LIMITS, "eve,+02:00\n", "users.csv, line 5"),
        (LIMITS, "ana,Asia/Tokyo\n", "'ana' has two time zones"),
    ],
)
def test_a_mistake_is_named(cli, options, users, cause):
    Path("users.csv").write_text(FILES["users.csv"] + users)
    for status, output, errors in (cli("run", *SOURCE, *options), check(*options)):
        assert status == 2
        assert cause in output + errors
