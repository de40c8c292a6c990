import re
import subprocess
import sys
from dataclasses import FrozenInstanceError
from datetime import UTC, datetime, timedelta
from pathlib import Path

import networkx as nx
import pytest

import scheduler
from scheduler import Content, InputError, Scheduler

START = datetime(2026, 1, 1, tzinfo=UTC)


def brief(deliveries):
    return [(delivery.user, delivery.claim, delivery.reason) for delivery in deliveries]


def test_importing_the_package_loads_no_heavy_library():
    program = "import sys, scheduler; print({'numpy', 'numba', 'pyarrow', 'typer'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
    assert all(hasattr(scheduler, name) for name in scheduler.__all__)
    assert not hasattr(scheduler, "Engine")


def test_an_edge_points_from_follower_to_followee():
    graph = nx.DiGraph([(1, 2)])
    assert Scheduler(graph).share(1, "c", START) == []
    (delivery,) = Scheduler(graph, catalogue={"c": Content("Title")}).share(2, "c", "2026-01-01T01:00+01:00")
    assert (delivery.user, delivery.followee, delivery.time) == ("1", "2", START)
    assert delivery.content == Content("Title")
    assert brief(Scheduler(graph, edge_direction="flows").share(1, "c", START)) == [("2", "c", "exposed")]
    with pytest.raises(FrozenInstanceError):
        delivery.user = "2"


def test_advancing_closes_ticks():
    graph = nx.DiGraph()
    graph.add_edges_from(["ab", "bc"], probability=0.5)
    planner = Scheduler(graph, users=["a"], tick=timedelta(minutes=5), claim_ttl="2d", min_risk=0)
    assert planner.share("c", "x", START + timedelta(seconds=1)) == []
    (delivery,) = planner.advance(START + timedelta(hours=1))
    assert (delivery.reason, delivery.time.timestamp() % 300) == ("scheduled", 0)
    assert 0 < delivery.risk <= 1
    assert delivery.expected_exposure >= delivery.time


def test_live_changes():
    planner = Scheduler(nx.DiGraph(), users=["a"], policy="delayed")
    planner.prebunk("x", Content(link="https://example.org"), 0)
    for claim in "xy":
        planner.share("b", claim, 1)
    planner.retract("y", 2)
    (delivery,) = planner.follow("a", "b", 3)
    assert (delivery.claim, delivery.content.link) == ("x", "https://example.org")
    planner.unguard("a", 4)
    assert planner.share("b", "z", 5) == []
    assert brief(planner.guard("a", 6)) == [("a", "z", "exposed")]
    planner.unfollow("a", "b", 7)
    assert planner.share("b", "w", 8) == []


def test_files(tmp_path):
    files = {"graph": "follower,followee\na,b\nc,b\n", "users": "c\n", "events": "user,claim,time\nb,x,1\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    planner = Scheduler(str(tmp_path / "graph"), users=tmp_path / "users")
    assert brief(planner.replay(tmp_path / "events")) == [("c", "x", "exposed")]


def test_a_refused_share_is_logged(caplog):
    planner = Scheduler(nx.DiGraph(["ab"]), max_claims=1)
    planner.share("b", "x", 1)
    assert planner.share("b", "y", 2) == []
    assert "max_claims" in caplog.text


@pytest.mark.parametrize(
    "options", [{"beta": 2}, {"tick": 60}, {"policy": "soon"}, {"edge_direction": "up"}, {"users": [None]}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        Scheduler(nx.DiGraph(), **options)


def test_the_example_in_the_docs_prints_what_the_docs_show(capsys):
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text()
    program, output = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", page, re.DOTALL).groups()
    exec(program, {})
    assert capsys.readouterr().out == output


def test_erasures_pauses_and_late_reports_work_through_the_api(caplog):
    scheduler = Scheduler(nx.DiGraph([("ben", "ana")]), stale_after="1h", omit_followee=True)
    noon = datetime(2026, 1, 1, 12, tzinfo=UTC).timestamp()
    [late] = scheduler.share("ana", "old", noon, posted=noon - 7_200)
    assert (late.interrupt, late.followee) == (False, None)
    assert scheduler.pause(None, noon) + scheduler.share("ana", "x", noon) == []
    assert [(d.claim, d.interrupt) for d in scheduler.resume(None, noon + 1)] == [("x", False)]
    assert scheduler.erase("ben", noon + 2) + scheduler.guard("ben", noon + 1) == []
    assert scheduler.follow("ben", "ana", noon + 3) + scheduler.share("ana", "y", noon + 3) == []
    assert "1 guards were ignored" in caplog.text
    with pytest.raises(InputError, match="no time_zone or language"):
        scheduler.profile("ben", noon + 4)
