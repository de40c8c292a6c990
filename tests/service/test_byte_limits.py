"""Input that is small on the wire and huge once it is decompressed."""

import json
import re
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import confluent_kafka
import pytest

from scheduler.formats.limits import MAX_MESSAGE_BYTES
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.service.input.decoding import DecodedSource, MessageDecoder
from tests.service.hosting import output_of, pairs, read_topic, wired
from tests.service.operating import chain_graph, daemon, eventually

pytestmark = pytest.mark.kafka

SHARE = b'{"user": "ann", "claim": "c", "time": "2026-01-01T00:00:00Z"}'
MIB = 1024 * 1024


def compress_into(topology, records):
    """Each of `records` is the arguments of one `produce`."""
    settings = {"bootstrap.servers": topology.cluster.bootstrap_servers, "message.max.bytes": 10**8}
    producer = confluent_kafka.Producer({**settings, "compression.type": "zstd"})
    for record in records:
        producer.produce(topology.input_topic, **record)
        if len(producer) > 3:
            producer.flush()
    assert producer.flush(120) == 0


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads the peak memory from /proc")
def test_sixty_records_of_50_mb_are_dead_letters_in_under_a_gibibyte(kafka, unique, client, tmp_path):
    topology = wired(kafka.address, unique)
    compress_into(topology, [{"value": b"x" * 50_000_000}] * 60 + [{"value": SHARE}])
    with daemon(
        *(tmp_path, "--graph", chain_graph(tmp_path), "--http", "127.0.0.1:0", "--kafka-client", client),
        *("--bootstrap-servers", kafka.address, "--group", unique),
        *("--input-topic", topology.input_topic, "--output-topic", topology.output_topic),
    ) as running:
        running.until(lambda: running.metric("prebunk_deliveries_total", reason="exposed"))
        status = Path(f"/proc/{running.process.pid}/status").read_text()
        assert "Scanning about 61 waiting messages" in running.log
    assert int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024 < 1024 * MIB
    assert ("bob", "c") in pairs(output_of(topology))
    letters = [*map(json.loads, read_topic(topology.cluster, topology.dead_letter_topic))]
    assert sorted((letter["offset"], letter["size"]) for letter in letters) == [
        (n, 50_000_000) for n in range(60)
    ]
    assert all("over the size limit" in letter["cause"] for letter in letters)


def test_a_huge_key_is_cut_and_huge_headers_are_dropped_and_the_value_is_kept(kafka, unique, client):
    topology, huge = wired(kafka.address, unique), b"x" * 5 * MIB
    extras = [{"key": huge}, {"headers": [("a", huge)]}, {"key": b"k", "headers": [("a", b"b")]}]
    compress_into(topology, [{"value": SHARE, **extra} for extra in extras])
    with closing(topology.cluster.client.consumer(topology.input_topic, trusted=False)) as consumer:
        consumer.assign({0: 0})
        read = []
        eventually(lambda: read.extend(m for batch in consumer.poll(1) for m in batch) or len(read) == 3)
    assert [(message.value, len(message.key or b""), list(message.headers)) for message in read] == [
        (SHARE, MAX_MESSAGE_BYTES + 1, []),
        (SHARE, 0, []),
        (SHARE, 1, [("a", b"b")]),
    ]


def test_a_read_of_many_large_messages_is_limited_in_bytes(kafka, unique, client):
    topology = wired(kafka.address, unique)
    compress_into(topology, [{"value": b"x" * 100_000}] * 4_000)
    with closing(topology.cluster.client.consumer(topology.input_topic, trusted=False)) as consumer:
        consumer.assign({0: 0})
        source = SimpleNamespace(poll=lambda wait, size: consumer.poll(wait, size=size))
        decoded, reads = DecodedSource(source, MessageDecoder(EventDecoder(), dates_by_timestamp=True)), []
        eventually(lambda: reads.extend(map(len, decoded.poll(1, 8_000))) or sum(reads) == 4_000)
    assert max(reads) <= 1_000
