"""Inputs that do not meet, links and Parquet, through the commands and the Python API."""

import json
import resource
from datetime import datetime
from pathlib import Path

import networkx as nx
import pyarrow.parquet as pq
import pytest

from scheduler import Content, InputError, Scheduler
from tests.replay.commands.test_commands import lines

T = 1_772_359_200
FILES = {
    "graph": "follower,followee\nal,bo\nbo,cat\n",
    "events": f"user,claim,time\ncat,c,{T}\nbo,c,{T + 900}\n",
}
NAMED = nx.DiGraph([(0, 1), (1, 2)])
nx.set_node_attributes(NAMED, dict(enumerate(["al", "bo", "cat"])), "handle")
LINKS = f"user,link,time\ncat,http://www.a.example/x/,{T}\ncat,a.example/y,{T}\n"
CATALOGUE = "claim,title,appearances\nc,No,https://a.example/x\n"


@pytest.fixture
def run(cli):
    def with_files(command, *arguments, **changes):
        flags = []
        for name, content in (FILES | changes).items():
            Path(name).write_text(content)
            flags += [f"--{name}", name]
        return cli(command, *flags, *arguments)

    return with_files


@pytest.mark.parametrize(
    ("changes", "phrases"),
    [
        ({"graph": "follower,followee\n1,2\n"}, ["none of 2 sharers", "'cat'", "'1'"]),
        ({"graph": "\n".join(nx.generate_graphml(NAMED))}, ["2 of them", "--field node=handle"]),
        ({"users": "@al\n"}, ["none of 1 guarded", "'@al'", "'al'"]),
        ({"catalogue": "claim,title\nC-1,No\n"}, ["none of 1 shared claims", "'c'", "'C-1'"]),
        ({"events": LINKS}, ["none of 2 shared links", "--catalogue"]),
    ],
)
@pytest.mark.parametrize("command", ["run", "compare"])
def test_a_replay_of_inputs_that_never_meet_is_an_error(run, command, changes, phrases):
    status, out, err = run(command, **changes)
    assert (status, out, [phrase for phrase in phrases if phrase not in err]) == (2, "", [])


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"users": "al\nx\ny\n"}, "only 1 of 3 guarded users"),
        ({"events": FILES["events"] + "".join(f"x{n},c,{T}\n" for n in range(8))}, "only 2 of 10 sharers"),
        ({"events": FILES["events"] + f"al,c,{T + 40 * 86_400}\n"}, "--claim-ttl 30d"),
        ({"events": FILES["events"] + "al,d,2926-01-01\n"}, "2926-01-01T00:00:00Z"),
        ({"events": FILES["events"] + "al,d,0\n"}, "1970-01-01T00:00:00Z"),
        ({"events": LINKS, "catalogue": CATALOGUE}, "only 1 of 2 shared links"),
    ],
)
def test_what_is_doubtful_gets_one_warning(run, caplog, changes, phrase):
    assert run("run", "--policy", "delayed", **changes).status == 0
    [warning] = [message for message in caplog.messages if "For a backtest" not in message]
    assert phrase in warning


def test_follow_events_count_as_graph(run, caplog):
    events = f"user,claim,follower,followee,time\n,,x,y,{T}\ny,c,,,{T + 1}\n"
    assert run("run", "--deliveries", "out", events=events, users="x\n").status == 0
    assert ([json.loads(line)["user"] for line in lines("out")], caplog.messages) == (["x"], [])


def test_publish_and_convert_only_warn_and_pass_unmatched_links_on(run, caplog):
    other = {"events": LINKS, "catalogue": CATALOGUE, "graph": "follower,followee\n1,2\n"}
    published = run("publish", **other).out.splitlines()
    assert [line.get("claim") or line["link"] for line in map(json.loads, published)] == ["c", "a.example/y"]
    assert run("convert", "--out", "to", **other).status == 0
    assert lines("to/events.jsonl") == published
    assert "none of 1 sharers" in caplog.text


def test_deliveries_in_parquet_are_those_in_json(run):
    graph = "follower,followee,probability\nal,bo,0.2\nbo,cat,0.2\n"
    for name in ("out.jsonl", "out.parquet"):
        assert run("run", "--deliveries", name, graph=graph, catalogue=CATALOGUE).status == 0
    rows, messages = pq.read_table("out.parquet").to_pylist(), list(map(json.loads, lines("out.jsonl")))
    assert {row["reason"] for row in rows} == {"exposed", "scheduled"}
    for row, message in zip(rows, messages, strict=True):
        times = {
            key: datetime.fromisoformat(message[key])
            for key in message.keys() & {"time", "expected_exposure"}
        }
        content = dict.fromkeys(row["content"]) | {"title": "No"}
        assert row == dict.fromkeys(row) | message | times | {"content": content}


@pytest.mark.parametrize("name", ["out.jsonl", "out.parquet"])
def test_deliveries_that_do_not_fit_leave_the_old_file_and_name_it(run, name):
    assert run("run", "--deliveries", name).status == 0
    old, files = Path(name).read_bytes(), set(Path().iterdir())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(old) - 1, limits[1]))
    try:
        outcome = run("run", "--deliveries", name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert outcome.status != 0
    assert f"{name}: cannot be written" in outcome.err
    assert (Path(name).read_bytes(), set(Path().iterdir())) == (old, files)


def test_the_python_api_maps_fields_matches_links_and_warns(tmp_path, caplog):
    (tmp_path / "links").write_text(LINKS.replace("link", "url"))
    with pytest.raises(InputError, match="--field node=handle"):
        Scheduler(NAMED, fields={"claim": "url"}).replay(tmp_path / "links")
    scheduler = Scheduler(NAMED, policy="delayed", fields={"node": "handle", "link": "url"})
    scheduler.prebunk("c", Content("No", appearances=("a.example/x",)), T - 1)
    [delivery] = scheduler.replay(tmp_path / "links")
    assert (delivery.user, delivery.claim, delivery.content) == ("bo", "c", Content("No"))
    scheduler.share("cat", "d", "2926-01-01")
    assert "implausible" in caplog.messages[-1]


def test_half_a_surrogate_pair_is_refused_at_once_and_loses_nothing():
    graph = nx.DiGraph([("al", "bo", {"probability": 0.2}), ("bo", "cat", {"probability": 0.2})])
    scheduler, later, bad = Scheduler(graph), T + 3_600, "a\ud800"
    scheduler.share("cat", "c", T + 1)
    for call in (
        lambda: scheduler.share(bad, "c", later),
        lambda: scheduler.retract(bad, later),
        lambda: scheduler.follow("al", bad, later),
        lambda: scheduler.prebunk("c", Content(text=bad), later),
        lambda: scheduler.prebunk("c", Content("T", appearances=(bad,)), later),
        lambda: Scheduler(graph, users=[bad]),
        lambda: Scheduler(graph, catalogue={"c": Content(bad)}),
        lambda: Scheduler(nx.Graph([(bad, "b")])),
    ):
        with pytest.raises(InputError, match="surrogate"):
            call()
    assert [delivery.user for delivery in scheduler.advance(later)] == ["al"]


@pytest.mark.parametrize(("others", "expected"), [("", 0), ("b,false,2026-01-01\n", 1)])
def test_shares_of_a_claim_rated_true_get_no_prebunk_and_are_no_violation(cli, tmp_path, others, expected):
    (tmp_path / "graph").write_text("follower,followee\na,b\n")
    (tmp_path / "events").write_text(f"user,claim,time\nb,true,2026-01-01\n{others}")
    (tmp_path / "checks").write_text("claim,title,verdict\ntrue,T,Two owls\nfalse,T,False\n")
    files = "--graph", "graph", "--events", "events", "--catalogue", "checks", "--deliveries", "out"
    outcome = cli("run", *files, "--verdict", "Two owls=true", "--json")
    assert (outcome.status, len((tmp_path / "out").read_text().splitlines())) == (0, expected)
    assert not any(json.loads(outcome.out)["violations"].values())
