"""The commands of docs/deployment.md and docs/operations.md, run as the pages give them."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from scheduler.core.events import Share, Unguard
from scheduler.core.network.holdout import is_held_out
from scheduler.core.units import DAY
from scheduler.service.clocks.base import now
from tests.admin.steering import ENV, admin_daemon, asked, call, row_of
from tests.docs.pages import code_blocks
from tests.service.hosting import Reader, produce, wired
from tests.service.operating import daemon

FANS = {f"fan{number}" for number in range(200)}


def commands_of(page):
    lines = (line for block in code_blocks(page, "sh") for line in block.splitlines())
    return [line for line in lines if line.startswith("prebunk-scheduler")]


def shell(line, address="127.0.0.1:0"):
    """Runs a line, and answers yes if it asks."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | ENV | {"PATH": path, "PREBUNK_HTTP": address}
    done = subprocess.run(["bash", "-c", line], env=environment, input="y\n", capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
    return done.stdout


@pytest.mark.kafka
def test_from_shadow_to_five_percent_to_everyone(kafka, unique, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    topology = wired(kafka.address, unique)
    config = code_blocks("deployment.md", "toml")[0].replace("kafka:9092", kafka.address)
    Path("prebunk.toml").write_text(config.replace('"shares"', f'"{topology.input_topic}"'))
    Path("graph.csv").write_text("follower,followee\n" + "".join(f"{fan},star\n" for fan in {*FANS, "gone"}))
    produce(topology, [(0, Unguard("gone", now() - 21 * DAY)), (0, Share("star", "old", now() - 20 * DAY))])
    first = {fan for fan in FANS if not is_held_out(fan, 0.95)}
    stages = [("prebunks-shadow", FANS), ("prebunks", first), ("prebunks", FANS)]
    for line in commands_of("deployment.md"):
        line = line.replace("--group ", f"--group {unique}.").replace("-topic ", f"-topic {unique}.")
        if not line.startswith("prebunk-scheduler run"):
            shell(line)
            continue
        topic, audience = stages.pop(0)
        with (
            closing(Reader(topology.cluster, f"{unique}.{topic}")) as reader,
            daemon(tmp_path, *shlex.split(line)[2:], "--http", "127.0.0.1:0", env=ENV) as running,
        ):
            running.until(lambda reader=reader, audience=audience: len(reader.read()) >= len(audience))
            running.process.terminate()
            assert running.process.wait(120) == 0
            deliveries = list(map(json.loads, reader.read()))
        assert sorted(each["user"] for each in deliveries) == sorted(audience)
        assert {(each.get("shadow"), each.get("interrupt")) for each in deliveries} == {
            (True if "shadow" in topic else None, False)
        }
    assert (stages, 0 < len(first) < 30) == ([], True)


def test_a_wrong_prebunk_and_a_persons_request(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("claims.csv").write_text("claim,title\nclaim-17,The vaccine is safe\nother,Something else\n")
    follows = [("u42", "ann"), ("u43", "bob")]
    with admin_daemon(tmp_path, follows, "--catalogue", "claims.csv", "--policy", "delayed") as running:
        running.send({"user": "ann", "claim": "claim-17"})
        running.until(lambda: running.deliveries)
        pause, search, *rest = (line for line in commands_of("operations.md") if " --config " not in line)
        shell(pause, running.address)
        running.send({"user": "bob", "claim": "claim-17"}, {"user": "bob", "claim": "other"})
        running.until(lambda: row_of(running, "other")["held"])
        assert shell(search, running.address).splitlines()[1].endswith("claim-17")
        for line in rest:
            if line.split()[1] in ("pause", "resume", "retract", "recipients", "user", "erase"):
                shell(line, running.address)
        sent = [(each["user"], each["claim"]) for each in running.deliveries]
        assert sent == [("u42", "claim-17"), ("u43", "other")]
        assert call(running, "status")[1]["paused_claims"] == 0
        assert Path("recipients.txt").read_text() == "u42\n"
        assert json.loads(Path("u42.json").read_text())["prebunks"] == [
            {"claim": "claim-17", "state": "sent"}
        ]
        assert asked(running, "user", "u42")["erased_at"]
