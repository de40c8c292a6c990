import json

import pytest

from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.options.address import Address
from scheduler.service.monitoring.explain_route import ExplainRoute
from scheduler.service.monitoring.http import serving
from tests.broker import free_port
from tests.service.operating import chain_graph, command, daemon, get

TOKEN = "correct-horse-battery"
WITH_TOKEN = {"PREBUNK_EXPLAIN_TOKEN": TOKEN}
ANY_PORT = Address("127.0.0.1", 0)
ODD_USER = "007 a&b=#/é+%41"
ODD_CLAIM = "c\x1b[2J\n"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Ann has shared a claim, which has exposed Bob and is pending for his followers. One tick has closed."""
    folder = tmp_path_factory.mktemp("explain")
    graph = chain_graph(folder)
    graph.write_text(graph.read_text() + f"{ODD_USER},bob,0.05\n", encoding="utf-8")
    options = ("--clock", "event", "--min-risk", 0, "--http", ANY_PORT, "--explain", "--log-level", "debug")
    with daemon(folder, "--graph", graph, *options, env=WITH_TOKEN) as running:
        running.send(
            {"user": "cat", "claim": "old", "time": "2026-01-01T00:00:01Z"},
            {"user": "ann", "claim": "old", "time": "2026-01-01T00:00:02Z"},
            {"user": "bob", "claim": "old", "time": "2026-01-01T00:00:03Z"},
            {"user": "ann", "claim": ODD_CLAIM, "time": "2026-01-01T00:00:04Z"},
            {"type": "mark", "time": "2026-01-01T00:01:00Z"},
        )
        running.until(lambda: running.metric("prebunk_tick_duration_seconds_count"))
        yield running


def explain(address, *arguments, env=WITH_TOKEN):
    return command("explain", "--http", address, *arguments, env=env)


def test_it_gives_the_load_the_pending_claims_and_the_plan(running):
    status, output, _ = explain(running.address, ODD_USER, "--json")
    answer = json.loads(output)
    assert status == 0
    assert answer["user"] == ODD_USER
    assert answer["last_delivery"] == "2026-01-01T00:00:03Z"
    assert answer["load"] == pytest.approx(0.9 ** (57 / 60), abs=1e-4)
    (pending,) = answer["pending"]
    assert pending["claim"] == ODD_CLAIM
    assert 0 < pending["risk"] <= 1
    assert "2026-01-01T00:01:00Z" < pending["planned"] <= pending["expected_exposure"]


def test_a_claims_id_cannot_drive_the_terminal(running):
    output = explain(running.address, ODD_USER)[1]
    assert output.endswith("  c\\x1b[2J\\n\n")
    assert "load           0.90\n" in output


def test_a_user_who_is_not_guarded_is_said_to_be_so(running):
    status, output, errors = explain(running.address, "7")
    assert (status, output) == (2, "")
    assert "not guarded" in errors


@pytest.mark.parametrize("offered", [None, "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}", TOKEN, "Bearer é"])
def test_without_the_token_not_even_a_users_existence_shows(running, offered):
    headers = {"Authorization": offered} if offered else {}
    known, unknown = (get(running.address, f"/explain?user={user}", headers) for user in ("bob", "nobody"))
    assert known == unknown
    assert known[0] == 401


def test_the_token_may_come_from_a_file_and_is_never_logged(running, tmp_path):
    status, _, errors = explain(running.address, "bob", env={})
    assert status == 2
    assert "PREBUNK_EXPLAIN_TOKEN" in errors
    (token_file := tmp_path / "token").write_text(f"{TOKEN}\r\n", encoding="utf-16")
    assert explain(running.address, "bob", "--explain-token-file", token_file, env={})[0] == 0
    assert TOKEN not in running.log
    assert "bob" not in running.log + get(running.address, "/metrics")[1]


def test_without_a_token_only_a_request_that_names_loopback_is_answered():
    route = ExplainRoute(None)
    with serving({"/explain": route}, ANY_PORT) as address:
        assert get(address, "/explain?user=bob") == (503, "the daemon is still loading its files\n")
        route.source = Engine(
            LoadedGraph.from_columns(texts(["bob"]), texts(["ann"])), Settings()
        ).view.explain
        assert get(address, "/explain")[0] == 400
        for host, status in (("localhost", 200), ("[::1]:1", 200), ("rebound.example:80", 403), ("", 403)):
            assert get(address, "/explain?user=bob", {"Host": host})[0] == status


def test_beyond_loopback_without_a_token_the_daemon_does_not_start(tmp_path):
    with daemon(tmp_path, "--graph", chain_graph(tmp_path), "--explain", "--http", "0.0.0.0:0") as refused:
        assert refused.process.wait() == 2
    assert "PREBUNK_EXPLAIN_TOKEN" in refused.log
    assert "Serving" not in refused.log


def test_a_short_token_is_refused_and_not_shown():
    status, _, errors = explain(ANY_PORT, "bob", env={"PREBUNK_EXPLAIN_TOKEN": "hunter2"})
    assert status == 2
    assert "at least 16" in errors
    assert "hunter2" not in errors


def test_no_daemon_is_status_1():
    status, _, errors = explain(f"127.0.0.1:{free_port()}", "bob")
    assert status == 1
    assert "no daemon answers" in errors


@pytest.mark.kafka
def test_of_two_processes_one_has_the_route_off_and_the_other_names_the_shard_it_lacks(
    kafka, unique, tmp_path
):
    options = ("--graph", chain_graph(tmp_path), "--http", ANY_PORT, "--bootstrap-servers", kafka.address)
    options += ("--group", unique, "--input-topic", f"{unique}.in", "--output-topic", f"{unique}.out")
    users = [f"u{number}" for number in range(8)]
    with (
        daemon(tmp_path / "on", *options, "--shards", 2, "--explain") as on,
        daemon(tmp_path / "off", *options, "--shards", 2, env=WITH_TOKEN) as off,
    ):
        on.until(lambda: off.metric("prebunk_shard_owned") == on.metric("prebunk_shard_owned") == 1)
        on.until_ready()
        answers = {explain(on.address, user, env={})[::2] for user in users}
        lacking = int(on.metric("prebunk_shard_owned", shard="0"))
        status, _, errors = explain(off.address, "bob")
    assert status == 2
    assert "start it with --explain" in errors
    elsewhere, here = sorted(answers)
    assert elsewhere[0] == 1
    assert f"shard {lacking}, which this process is not serving" in elsewhere[1]
    assert "not guarded" in here[1]
