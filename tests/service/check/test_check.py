from contextlib import closing

import pytest

from scheduler.options.address import Address
from scheduler.service.monitoring.http import serving
from scheduler.transport.kafka.cluster import Cluster, ensure_topic
from tests.broker import free_port
from tests.raw_kafka import raw_admin, raw_producer
from tests.service.operating import chain_graph, command


def check(graph, *arguments, http="127.0.0.1:0", env=None):
    """The exit status, and the findings as {(grade, subject): their texts}."""
    status, output, errors = command("check", "--graph", graph, "--http", http, *arguments, env=env)
    assert errors == ""
    *lines, verdict = output.splitlines()
    assert verdict.startswith("Not ready" if status else "Ready")
    findings = {}
    for grade, subject, text in (line.split(maxsplit=2) for line in lines):
        findings[grade, subject] = findings.get((grade, subject), "") + text + "\n"
    return status, findings


def on_kafka(kafka, name):
    topics = ("--input-topic", f"{name}.in", "--output-topic", f"{name}.out")
    return "--bootstrap-servers", kafka.address, "--group", name, *topics


def test_a_sound_set_up_is_all_ok(tmp_path):
    status, findings = check(chain_graph(tmp_path))
    assert status == 0
    assert {grade for grade, _ in findings} == {"ok"}
    assert findings["ok", "graph"] == "3 users, 2 follows\n'ann' has the most followers: 1\n"


def test_one_run_shows_every_fault(tmp_path):
    graph, model = tmp_path / "graph.csv", tmp_path / "model.toml"
    graph.write_text("follower,followee,probability\nbob,ann,7\n")
    model.write_text("tick = \n")
    files = ("--model", model, "--users", tmp_path / "users.txt", "--catalogue", tmp_path / "claims.csv")
    status, findings = check(graph, *files, "--explain", "--shards", 2, http="0.0.0.0:0")
    assert status == 2
    assert f"{graph}, line 2" in findings["error", "graph"]
    assert str(model) in findings["error", "scheduling"]
    assert "users.txt" in findings["error", "users"]
    assert "claims.csv" in findings["error", "catalogue"]
    assert "PREBUNK_EXPLAIN_TOKEN" in findings["error", "http"]
    assert "--bootstrap-servers" in findings["error", "kafka"]


def test_what_would_run_to_no_purpose_is_a_warning(tmp_path):
    graph, users = tmp_path / "graph.txt", tmp_path / "users.txt"
    graph.write_text("007 1\n")
    users.write_text("7\n1\n")
    with serving({}, Address("127.0.0.1", 0)) as busy:
        status, findings = check(graph, "--users", users, "--horizon", 1, "--claim-ttl", "1s", http=busy)
    assert status == 0
    assert "--edge-direction" in findings["warning", "graph"]
    assert "not in the graph: 1, such as '7'" in findings["warning", "users"]
    assert "horizon 1" in findings["warning", "scheduling"]
    assert "--claim-ttl" in findings["warning", "scheduling"]
    assert f"{busy} is in use" in findings["warning", "http"]


def test_an_unreachable_broker_is_status_1(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    status, findings = check(
        chain_graph(tmp_path), "--bootstrap-servers", address, "--kafka-setting", "bootstrap_timeout_ms=300"
    )
    assert status == 1
    assert f"cannot reach Kafka at {address}" in findings["error", "kafka"]


@pytest.mark.kafka
def test_it_creates_no_topic(kafka, unique, tmp_path):
    status, findings = check(chain_graph(tmp_path), *on_kafka(kafka, unique))
    assert status == 0
    assert findings["ok", "topic"].count("is missing") == 4
    with raw_admin(Cluster(kafka.address)) as admin:
        assert [topic for topic in admin.list_topics() if unique in topic] == []


@pytest.mark.kafka
def test_it_finds_unfit_topics_state_and_messages(kafka, unique, tmp_path):
    cluster = Cluster(kafka.address)
    ensure_topic(cluster, f"{unique}.in", 2, {"retention.ms": "3600000"})
    ensure_topic(cluster, f"{unique}.out", 1, {"cleanup.policy": "compact"})
    ensure_topic(cluster, f"{unique}.state", 3, {"cleanup.policy": "compact"})
    with closing(raw_producer(cluster)) as producer:
        for value in (b'{"user": "@ann", "claim": "c", "time": 1}', b'{"user": "ann", "time": 1}'):
            producer.send(f"{unique}.in", value).get()
    status, findings = check(chain_graph(tmp_path), *on_kafka(kafka, unique), "--replication-factor", 9)
    assert status == 2
    assert f"{unique}.in keeps events for 1h" in findings["warning", "topic"]
    assert f"{unique}.out is compacted" in findings["warning", "topic"]
    assert "--replication-factor" in findings["error", "topic"]
    assert "--shards 3" in findings["error", "state"]
    assert "1 of the last 2 messages would be dead letters" in findings["warning", "input"]
    assert "such as '@ann'" in findings["warning", "input"]


def test_stale_after_is_advised_on_the_wall_clock_only(tmp_path):
    for options, is_advised in (((), True), (("--clock=event",), False), (("--stale-after=6h",), False)):
        assert (
            "--stale-after" in check(chain_graph(tmp_path), *options)[1]["ok", "scheduling"]
        ) == is_advised


def test_a_shadow_run_on_kafka_needs_an_explicit_output_topic(tmp_path):
    status, findings = check(chain_graph(tmp_path), "--shadow", "--bootstrap-servers", "127.0.0.1:1")
    assert (status, "explicit --output-topic" in findings["error", "kafka"]) == (2, True)
