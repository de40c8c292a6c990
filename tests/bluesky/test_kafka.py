"""What only Kafka brings: offsets, aborted transactions, and retractions on the daemon's input."""

import json
import re
from pathlib import Path

import pytest

from scheduler.transport.kafka.cluster import Cluster, ensure_topic
from tests.bluesky.running import Command, eventually
from tests.bluesky.serving import ask, claims_in, delivery, guard
from tests.bluesky.wire import FEED, SERVICE
from tests.service.hosting import wired
from tests.service.test_byte_limits import compress_into

pytestmark = pytest.mark.kafka


def test_serve_reads_what_is_committed_and_goes_on_where_it_was_killed(
    kafka, unique, network, store, tmp_path
):
    cluster, shares, prebunks = Cluster(kafka.address), f"{unique}-in", f"{unique}-out"
    ensure_topic(cluster, prebunks, 2), ensure_topic(cluster, shares)
    guard(store, "ana", "a", "b", "c", "aborted")
    options = {"database": store.path, "feed": FEED, "service_did": SERVICE, "listen": "127.0.0.1:0"}
    options |= {
        "plc": network.url,
        "bootstrap_servers": kafka.address,
        "input_topic": shares,
        "output_topic": prebunks,
    }

    def write(topic, *messages, commit=True):
        producer = cluster.client.producer(unique)
        producer.fence([topic])
        producer.begin()
        for partition, message in enumerate(messages):
            producer.send(topic, json.dumps(message).encode(), None, partition)
        producer.confirm()
        if commit:
            producer.commit()
        producer.close()

    def shows(command, *claims):
        eventually(lambda: claims_in(ask(command, network.keys["ana"].token("ana"))) == list(claims), claims)

    write(prebunks, delivery("ana", "aborted", 9), commit=False)
    write(prebunks, delivery("ana", "a", 1), delivery("ana", "b", 2))
    with Command(tmp_path, "serve", **options) as command:
        shows(command, "b", "a")
    write(prebunks, delivery("ana", "c", 3))
    store.execute("INSERT INTO offsets VALUES (?, 0, 99)", (shares,))  # As if the topic had been made anew.
    write(shares, {"type": "retract", "claim": "b", "time": 4})
    with Command(tmp_path, "serve", **options) as command:
        shows(command, "c", "a")
        assert f"INPUT LOST: {shares}" in command.log
        counts = [command.metric(f'deliveries_total{{outcome="{name}"}}') for name in ("stored", "repeated")]
        assert (counts, command.probe("/readyz")[0], command.stop()) == ([1, 0], 200, 0)


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads the peak memory from /proc")
def test_serve_finds_a_retraction_behind_a_gigabyte_of_compressed_input(kafka, unique, store, tmp_path):
    topology = wired(kafka.address, unique)
    retraction = json.dumps({"type": "retract", "claim": "b", "time": 4}).encode()
    compress_into(topology, [{"value": b"x" * 50_000_000}] * 20 + [{"value": retraction}])
    options = {"database": store.path, "feed": FEED, "service_did": SERVICE, "listen": "127.0.0.1:0"}
    options |= {"input_topic": topology.input_topic, "output_topic": topology.output_topic}
    with Command(tmp_path, "serve", bootstrap_servers=kafka.address, **options) as command:
        eventually(lambda: store.value("SELECT retracted FROM claims WHERE claim = 'b'"), "the retraction")
        status = Path(f"/proc/{command.process.pid}/status").read_text()
    assert int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) < 800 * 1024
