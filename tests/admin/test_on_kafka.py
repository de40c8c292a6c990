"""The commands against a group of two processes, with a shard each."""

import json
from contextlib import contextmanager

import pytest

from scheduler.core.events import Share
from scheduler.core.units import DAY, SECOND
from tests.admin.steering import admin_daemon, asked, assert_every_route_needs_the_token, call, row_of, steer
from tests.service.hosting import output_of, pairs, produce, read_topic, wired

pytestmark = pytest.mark.kafka
FANS = [f"fan{number}" for number in range(40)]
FOLLOWS = [*((fan, "star") for fan in FANS), ("bob", "ann")]


def options_of(topology, client="librdkafka"):
    return (
        *("--bootstrap-servers", topology.cluster.bootstrap_servers, "--group", topology.group),
        *("--input-topic", topology.input_topic, "--output-topic", topology.output_topic),
        *("--kafka-client", client, "--policy", "delayed"),
    )


def shards_of(running):
    return call(running, "status")[1]["shards"]["answered"]


def commits(processes):
    status, output, _ = steer(processes, "resume", "--json", "--wait", "5s")
    return status == 0 and json.loads(output)["complete"]


@contextmanager
def two_processes(folder, topology, *options):
    """One on each Kafka client."""
    options = (*options, "--shards", 2)
    with (
        admin_daemon(folder / "a", FOLLOWS, *options_of(topology), *options, ready=False) as one,
        admin_daemon(folder / "b", FOLLOWS, *options_of(topology, "kafka-python"), *options) as other,
    ):
        # A shard's first owner may still fence its second, which then starts again.
        one.until(lambda: sorted([shards_of(one), shards_of(other)]) == [[0], [1]] and commits([one, other]))
        yield [one, other]


def test_a_change_is_written_once_and_answers_are_merged(kafka, unique, tmp_path, caplog):
    topology = wired(kafka.address, unique, partitions=3)
    with two_processes(tmp_path, topology, "--field", "claim=story", "--field", "type=") as both:
        for running in both:
            assert_every_route_needs_the_token(running)
        produce(topology, [(0, b'{"user": "ann", "story": "c"}')])
        both[0].until(lambda: all(row_of(each, "c") for each in both))
        paused = asked(both, "pause", "c")
        assert (paused["applied"], paused["shards"]) == (True, {"answered": [0, 1], "total": 2})
        assert [row_of(each, "c")["status"] for each in both] == ["paused"] * 2
        produce(topology, [(1, b'{"user": "star", "story": "c"}')])
        both[0].until(lambda: row_of(both, "c")["held"] == len(FANS))
        assert pairs(output_of(topology)) == [("bob", "c")]

        assert asked(both[::-1], "resume", "c")["applied"]
        both[0].until(lambda: len(output_of(topology)) == len(FANS) + 1)
        assert row_of(both, "c")["prebunked"] == len(FANS) + 1
        assert asked(both, "retract", "c", "--yes")["applied"]
        assert sorted(asked(both, "recipients", "c")["recipients"]) == sorted([*FANS, "bob"])
        for processes in (both, both[::-1]):
            assert asked(processes, "user", "bob")["prebunks"] == [{"claim": "c", "state": "sent"}]
        events = map(json.loads, read_topic(topology.cluster, topology.input_topic))
        assert [event["type"] for event in events if "claim" in event] == ["pause", "resume", "retract"]

        stranger = next(each for each in both if not asked(each, "user", "bob")["complete"])
        assert asked(stranger, "user", "bob")["prebunks"] is None
        for arguments in (["claims"], ["recipients", "c"], ["user", "bob"], ["erase", "bob", "--yes"]):
            caplog.clear()
            assert steer(stranger, *arguments)[0] == 0
            assert "covers only 1 of the group's 2 shards" in caplog.text
        both[0].until(lambda: all(asked(each, "user", "bob")["erased_at"] for each in both))


@pytest.mark.parametrize("year", [2020, 2090])
def test_a_change_leaves_the_event_clock_alone_even_in_an_idle_partition(kafka, unique, tmp_path, year):
    topology, start = wired(kafka.address, unique, partitions=8), (year - 1970) * 365 * DAY
    options = (*options_of(topology), "--clock", "event", "--idle-after", "0.3s")
    produce(topology, [(number, Share("x", "old", start - DAY)) for number in range(8) for _ in range(3)])
    produce(topology, [(0, Share(user, "c", start)) for user in ("ann", "y", "z")])
    with admin_daemon(tmp_path, FOLLOWS, *options) as running:
        running.until(lambda: row_of(running, "c"))
        paused = asked(running, "pause", "c")
        assert paused["applied"]
        assert paused["partition"] != 0
        assert asked(running, "resume", "c")["event"]["time"] == paused["event"]["time"]
        produce(topology, [(0, Share("star", "c", start + SECOND))])
        running.until(lambda: len(output_of(topology)) == len(FANS) + 1)
        assert row_of(running, "old")["sharers"] == 1
        assert running.metric("prebunk_future_events_total") == 0
        assert running.metric("prebunk_late_events_total") <= 2
