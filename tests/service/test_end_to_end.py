"""Cascades in WICO's layout, through the real commands and a real broker."""

import random
import subprocess
import sys
from contextlib import closing

import pytest

from tests.service.hosting import Reader, difference, output_of, wired
from tests.service.operating import daemon


def write_cascades(root):
    """Overlapping audiences, equal times, and one share that comes years after the rest."""
    rng = random.Random(1)
    for number in range(1, 25):
        users = rng.sample(range(100, 220), rng.randint(1, 25))
        seconds = [0, *(rng.choice([60, rng.randrange(200_000)]) for _ in users[1:])]
        if number == 7:
            seconds[-1] = 243_000_000
        folder = root / "5G_Conspiracy_Graphs" / str(number)
        folder.mkdir(parents=True)
        nodes = "".join(f"{user},{time},5,5\n" for user, time in zip(users, seconds, strict=True))
        (folder / "nodes.csv").write_text(f"id,time,friends,followers\n{nodes}")
        edges = (f"{user} {rng.choice(users[:place])}\n" for place, user in enumerate(users) if place)
        (folder / "edges.txt").write_text("".join(edges))
    return root


def replay_command(*arguments):
    subprocess.run(
        [sys.executable, "-c", "from replay.cli import main; main()", *map(str, arguments)], check=True
    )


@pytest.mark.kafka
@pytest.mark.smoke
def test_what_is_published_comes_out_as_a_replay_has_it(kafka, unique, tmp_path, client):
    source = ("--dataset", write_cascades(tmp_path / "wico"))
    scheduling = ("--tick", "1h", "--min-risk", "0.01")
    topology = wired(kafka.address, unique, partitions=3)
    replay_command("convert", *source, "--out", tmp_path)
    replay_command("run", *source, *scheduling, "--deliveries", tmp_path / "expected.jsonl")
    expected = (tmp_path / "expected.jsonl").read_bytes().splitlines()
    assert any(b'"scheduled"' in delivery for delivery in expected)

    broker = ("--bootstrap-servers", kafka.address, "--kafka-client", client)
    topics = (
        "--input-topic",
        topology.input_topic,
        "--output-topic",
        topology.output_topic,
        "--group",
        unique,
    )
    options = ("--graph", tmp_path / "graph.csv", "--clock", "event", "--shards", 2, "--http", "127.0.0.1:0")
    with (
        daemon(tmp_path / "daemon", *options, *scheduling, *broker, *topics) as running,
        closing(Reader(topology.cluster, topology.output_topic)) as reader,
    ):
        replay_command("publish", *source, *broker, "--topic", topology.input_topic)
        running.until(lambda: len(reader.read()) >= len(expected))
        running.process.terminate()
        assert running.process.wait() == 0
    assert difference(expected, output_of(topology)) == ([], [])
