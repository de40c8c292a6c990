"""`prebunk-scheduler run` as a process: signals, probes, logs and exit statuses."""

import json
import os
import signal
import subprocess
import sys

import pytest

from scheduler.console import COMPILING
from tests.service.operating import COMMAND, chain_graph, command, daemon, get

SHARE = {"user": "ann", "claim": "c", "time": "2026-01-01T00:00:01Z"}
ANY_PORT = ("--http", "127.0.0.1:0")


def test_the_probes_answer_while_the_graph_loads_and_sigterm_ends_that_at_once(tmp_path):
    os.mkfifo(graph := tmp_path / "never-written.csv")
    with daemon(tmp_path, "--graph", graph, *ANY_PORT) as running:
        running.until(lambda: get(running.address, "/readyz") == (503, "loading files\n"))
        assert get(running.address, "/healthz") == (200, "ok\n")
        assert running.metric("prebunk_shards") == 1
        assert running.metric("prebunk_shard_owned") == 0
        running.process.terminate()
        assert running.process.wait() == 0


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_finishes_a_fan_out_that_is_under_way(tmp_path, stop):
    followers = 60_000
    graph = tmp_path / "star.csv"
    graph.write_text("follower,followee\n" + "".join(f"u{n},ann\n" for n in range(followers)))
    with subprocess.Popen(
        [*COMMAND, "run", "--graph", graph, *ANY_PORT], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdin.write(json.dumps(SHARE).encode() + b"\n")
        process.stdin.flush()
        # The rest cannot fit into the pipe, so the daemon is in the middle of writing it.
        lines = [process.stdout.readline()]
        process.send_signal(stop)
        lines += process.stdout
        assert process.wait() == 0
    assert len({json.loads(line)["user"] for line in lines}) == len(lines) == followers


def test_a_stream_of_junk_raises_the_alarm_in_a_json_log_and_the_daemon_carries_on(tmp_path):
    with daemon(tmp_path, "--graph", chain_graph(tmp_path), *ANY_PORT, "--log-format", "json") as running:
        running.send(*['{"type": "x\\n{\\"level\\": \\"forged\\"}\\u001b[2J"}'] * 100)
        running.until(lambda: "Nearly all input is dead letters" in running.log)
        running.send(SHARE)
        running.until(lambda: running.metric("prebunk_deliveries_total", reason="exposed"))
        assert running.metric("prebunk_dead_letters_total", cause="unreadable") == 100
        running.process.stdin.close()
        assert running.process.wait() == 0
    assert [delivery["user"] for delivery in running.deliveries] == ["bob"]
    records = [json.loads(line) for line in running.log.splitlines()]
    assert {record["level"] for record in records} == {"info", "warning", "error"}


def test_load_decays_on_the_wall_clock_while_the_input_is_silent(tmp_path):
    options = ("--policy", "delayed", "--tick", "0.1s", "--beta", 0.5)
    with daemon(tmp_path, "--graph", chain_graph(tmp_path), *ANY_PORT, *options) as running:
        running.send(SHARE)
        running.until(lambda: running.metric("prebunk_active_claims"))
        assert running.until(lambda: running.metric("prebunk_load_max") < 0.1)
        assert running.metric("prebunk_deliveries_total") == 1


def test_a_bad_file_is_status_2_and_one_record_that_names_its_line(tmp_path):
    graph = tmp_path / "graph.csv"
    graph.write_text("follower,followee,probability\nbob,ann,0.5\ncat,bob,often\n")
    with daemon(tmp_path, "--graph", graph, *ANY_PORT, "--log-format", "json") as running:
        assert running.process.wait() == 2
    last = json.loads(running.log.splitlines()[-1])
    assert f"{graph}, line 3" in last["message"]
    assert "exception" not in last


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--field", "author=user"], "--field"),
        (["--schema-registry", "registry:8081"], "--schema-registry"),
        (["--graph", "g", "--http", "nowhere"], "--http"),
        (["--graph", "g", "--shards", 0], "--shards"),
    ],
)
def test_a_bad_option_is_status_2_and_is_named(arguments, named):
    status, output, errors = command("run", *arguments)
    assert (status, output) == (2, "")
    assert named in errors


def test_the_first_start_says_that_it_compiles_and_the_next_does_not(tmp_path):
    script = "import replay.cli, scheduler.core.arrays as arrays, scheduler.core.network.ids as ids\n" + (
        "replay.cli.run_app = lambda app: ids.hashes(arrays.texts('ab'))\nreplay.cli.main()"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
        ).stderr
        for _ in range(2)
    )
    assert (first, second) == (f"{COMPILING}\n", "")
