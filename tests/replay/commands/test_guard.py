from pathlib import Path

import pytest
from typer.testing import CliRunner

from replay.cli import app
from scheduler.core.errors import InputError
from scheduler.formats.files.users import read_users

GRAPH = "follower,followee\na,007\nb,007\n7,007\na,7\nb,7\na,b\n"
EVENTS = "user,claim,time\n007,x,1\n007,y,2\nb,x,3\nb,y,4\na,x,5\n"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("graph.csv").write_text(GRAPH)
    Path("events.csv").write_text(EVENTS)


def guard(flags, out="new/users.txt"):
    result = CliRunner().invoke(app, f"guard --graph graph.csv --out {out} {flags}", catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return read_users(Path(out)).to_pylist()


@pytest.mark.parametrize(
    ("flags", "users"),
    [
        ("", ["007", "7", "b", "a"]),
        ("--count 1", ["007"]),
        ("--by pagerank --fraction 0.5", ["007", "7"]),
        ("--min-followees 2 --fraction 0.5", ["b"]),
        ("--events events.csv --min-followees 1 --min-shares 2", ["b"]),
    ],
)
def test_the_file_reads_back_as_the_chosen_users(flags, users):
    assert guard(flags) == users


def test_asking_for_more_than_there_are_warns(caplog):
    assert len(guard("--count 9")) == 4
    assert "only 4 users" in caplog.text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--count 1 --fraction 0.5", "not both"),
        ("--fraction 5", "--fraction"),
        ("--by fame", "--by"),
        ("--min-shares 2", "add --events"),
        ("--min-followees 9", "none of the graph's 4 users"),
    ],
)
def test_bad_usage_is_named_and_writes_nothing(flags, message):
    with pytest.raises(InputError, match=message):
        guard(flags)
    assert not Path("new/users.txt").exists()


def test_the_graph_is_never_overwritten():
    with pytest.raises(InputError, match="overwritten"):
        guard("", out="graph.csv")
    assert Path("graph.csv").read_text() == GRAPH
