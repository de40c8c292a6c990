"""What `base.py` promises of a consumer and a producer, on each client and a real broker."""

import random
import time
from contextlib import closing
from dataclasses import replace

import pytest
from kafka import TopicPartition as ClientPartition
from kafka.partitioner.default import murmur2

from scheduler.formats.limits import END_OF_TIME
from scheduler.transport.interfaces import POLL_SIZE
from scheduler.transport.kafka.clients.base import (
    ClusterError,
    OutOfRangeError,
    TooLargeError,
    TopicPartition,
)
from scheduler.transport.kafka.cluster import Cluster, ensure_topic
from tests.raw_kafka import CLIENTS, cluster_at, raw_admin, raw_producer
from tests.service.hosting import (
    Reader,
    difference,
    hosted,
    output_of,
    publish,
    read_topic,
    replayed,
    wired,
)
from tests.service.operating import eventually
from tests.service.traffic import busy_world

pytestmark = pytest.mark.kafka


@pytest.fixture
def cluster(kafka, client):
    cluster = cluster_at(kafka.address)
    assert cluster.client.name == client
    return cluster


@pytest.fixture
def producer(cluster, unique):
    """In a transaction."""
    with closing(cluster.client.producer(unique, 10_000)) as producer:
        producer.fence([])
        producer.begin()
        yield producer


@pytest.fixture
def consumer(cluster, unique):
    with closing(cluster.client.consumer(unique)) as consumer:
        yield consumer


def read_up_to(consumer, partition, end):
    messages, deadline = [], time.monotonic() + 60
    while consumer.position(partition) < end and time.monotonic() < deadline:
        messages += (polled := [message for run in consumer.poll(0.05, "id") for message in run])
        assert len(polled) <= POLL_SIZE
    assert consumer.position(partition) == end
    return messages


def test_a_key_goes_where_javas_client_puts_it_and_each_last_offset_is_told(cluster, producer, unique):
    ensure_topic(cluster, unique, 7)
    keys = [random.Random(number).randbytes(number % 40) for number in range(400)]
    for key in keys:
        producer.send(unique, b"alone", key)
    producer.send_many(unique, [b"together"] * len(keys), keys)
    written = producer.confirm()
    producer.commit()
    with closing(Reader(cluster, unique)) as reader:
        eventually(lambda: len(reader.read()) == 2 * len(keys))
    expected = {(key, (murmur2(key) & 0x7FFFFFFF) % 7) for key in keys}
    assert {(record.key, record.partition) for record in reader.records} == expected
    assert written == {TopicPartition(unique, record.partition): record.offset for record in reader.records}


def test_a_message_has_its_time_headers_and_epoch_and_markers_are_passed(cluster, consumer, unique):
    ensure_topic(cluster, unique, 1)
    time_ms = time.time_ns() // 10**6 - 5_000
    with closing(raw_producer(cluster, transactional_id=unique)) as other:
        other.init_transactions()
        other.begin_transaction()
        other.send(unique, b"value", b"key", headers=[("ce_time", b"then")], timestamp_ms=time_ms)
        other.send(unique, None, b"gone").get()
        other.commit_transaction()
        other.begin_transaction()
        other.send(unique, b"aborted").get()
        other.abort_transaction()
    consumer.assign({0: 0})
    first, second = read_up_to(consumer, 0, 5)
    assert (first.offset, first.timestamp, first.value, first.key) == (0, 1000 * time_ms, b"value", b"key")
    assert (first.epoch, first.topic_id, list(first.headers)) == (0, "id", [("ce_time", b"then")])
    assert (second.value, list(second.headers)) == (None, [])
    assert (consumer.start_offsets([0]), consumer.end_offsets([0]), consumer.lag(0)) == ({0: 0}, {0: 5}, 0)
    consumer.assign({0: 1})
    assert consumer.position(0, 1) == 1
    assert [message.offset for message in read_up_to(consumer, 0, 5)] == [1]


def test_a_timestamp_in_nanoseconds_stops_no_reader(cluster, consumer, unique):
    ensure_topic(cluster, unique, 1, {"message.timestamp.after.max.ms": str(2**63 - 1)})
    with closing(raw_producer(cluster)) as other:
        other.send(unique, b"value", timestamp_ms=time.time_ns()).get()
    consumer.assign({0: 0})
    [run] = eventually(lambda: consumer.poll(0.1))
    assert (run.values(), run.timestamps[0] > END_OF_TIME) == ([b"value"], True)


def test_a_header_whose_name_is_not_text_stops_no_reader(cluster, consumer, unique):
    class Garbled(str):
        def encode(self, *_):
            return b"\xff"

    values = [b"%d" % number for number in range(200)]  # Enough for Python to optimise the reader.
    ensure_topic(cluster, unique, 1)
    with closing(raw_producer(cluster)) as other:
        for value in values:
            other.send(unique, value, headers=[(Garbled("x"), b"value")])
    consumer.assign({0: 0})
    assert [message.value for message in read_up_to(consumer, 0, len(values))] == values


def test_a_partition_that_is_held_gives_nothing_and_then_skips_and_repeats_nothing(cluster, consumer, unique):
    ensure_topic(cluster, unique, 2)
    count = 15 * POLL_SIZE
    consumer.assign({0: 0, 1: 0})
    assert consumer.poll(0.1) == []
    consumer.set_paused([0])
    with closing(Cluster(cluster.bootstrap_servers).client.producer()) as other:
        for partition, records in ((0, count), (1, 1)):
            other.send_many(unique, [b"value"] * records, [b"key"] * records, partition)
            other.confirm()
    assert [message.partition for message in read_up_to(consumer, 1, 1)] == [1]
    assert consumer.poll(0.3) == []
    assert consumer.position(0) == 0
    consumer.set_paused([])
    assert [message.offset for message in read_up_to(consumer, 0, count)] == list(range(count))
    consumer.assign({0: 1})
    assert [message.offset for message in read_up_to(consumer, 0, count)] == list(range(1, count))


def test_an_offset_that_is_not_there_is_raised_and_never_replaced(cluster, consumer, unique):
    ensure_topic(cluster, unique, 2)
    with closing(raw_producer(cluster)) as other:
        for value in (b"deleted", b"kept"):
            other.send(unique, value, partition=0)
    with raw_admin(cluster) as admin:
        admin.delete_records({ClientPartition(unique, 0): 1})
    consumer.assign({0: 0, 1: 9})
    for partition, offset in ((0, 0), (1, 9)):
        consumer.set_paused([1 - partition])
        with pytest.raises(OutOfRangeError) as raised:
            eventually(lambda: consumer.poll(0.1))
        assert raised.value.args[0] == {partition: offset}
    consumer.assign({0: 1, 1: 0})
    consumer.set_paused([])
    assert [message.value for message in read_up_to(consumer, 0, 2)] == [b"kept"]


@pytest.mark.parametrize("size", [30_000, 2_000_000], ids=["for the topic", "for the client"])
def test_one_record_that_is_too_large_fails_the_whole_transaction(cluster, producer, unique, size):
    ensure_topic(cluster, unique, 1, {"max.message.bytes": "20000"})

    def write():
        producer.send_many(unique, [b"before", random.Random(0).randbytes(size), b"after"], [b"key"] * 3)
        producer.confirm()
        producer.commit()

    with pytest.raises(TooLargeError) as raised:
        write()
    assert raised.value.topic == unique
    assert read_topic(cluster, unique) == []


def test_a_fenced_producer_commits_nothing_and_does_not_fence_its_successor(cluster, producer, unique):
    ensure_topic(cluster, unique, 1)

    def write(producer, value):
        producer.send_many(unique, [value] * 2, [b"key"] * 2)
        producer.confirm()
        producer.commit()

    producer.send(unique, b"early", b"key")
    producer.confirm()
    with closing(cluster.client.producer(unique)) as successor:
        successor.fence([unique])
        with pytest.raises(ClusterError):
            write(producer, b"late")
        producer.close()
        successor.begin()
        write(successor, b"successor")
    assert eventually(lambda: read_topic(cluster, unique)) == [b"successor"] * 2


def test_each_client_goes_on_from_what_the_other_stored_and_keeps_a_user_in_one_partition(kafka, unique):
    world, topology = busy_world(4, steps=120), wired(kafka.address, unique)
    times = sorted({event.time for event in world.events})
    for name, (first, last) in zip((*CLIENTS, CLIENTS[0]), ((0, 30), (31, 60), (61, -1)), strict=True):
        events = [event for event in world.events if times[first] <= event.time <= times[last]]
        publish(topology, events, end=last == -1)
        with hosted(world, replace(topology, cluster=Cluster(kafka.address, choice=name))) as host:
            host.until(lambda host=host, events=events: host.metric("events_total") == len(events))
        assert host.metric("deliveries_total")
    assert difference(replayed(world), output_of(topology)) == ([], [])
    with closing(Reader(topology.cluster, topology.output_topic)) as reader:
        reader.read()
    assert len({(r.key, r.partition) for r in reader.records}) == len({r.key for r in reader.records})
