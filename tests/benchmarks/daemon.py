"""The daemon on real Kafka, beside a bare kafka-python loop that moves the same records in transactions.

Each side runs in a process of its own, with the same client settings. The bare loop decodes nothing and
decides nothing: it looks each input record's output up in a list that was made beforehand.
"""

import json
import multiprocessing
import threading
import time
import uuid
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from kafka import OffsetAndMetadata, TopicPartition

from scheduler.core.engine import Engine
from scheduler.core.events import Share, Shares
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, SECOND
from scheduler.formats.messages.codec import encode_deliveries, encode_event
from scheduler.service.clocks.base import now
from scheduler.service.daemon import Daemon
from scheduler.service.monitoring.health import Health
from scheduler.service.monitoring.metrics import Metrics
from scheduler.transport.link import POLL_SIZE
from tests.broker import any_broker
from tests.raw_kafka import raw_consumer, raw_producer
from tests.service.hosting import Reader, produce, wired

USERS, FOLLOWERS, CLAIMS = 200_000, 6, 200
#: Nothing is risky enough to schedule, so both sides write the same records. Ticks still do their work.
TICKING = Settings(tick=2 * SECOND, solver="glop")
STILL = Settings(tick=DAY, solver="glop")


def network(crowd=0):
    """Everyone has about `FOLLOWERS` followers, and user 0 has `crowd` more."""
    rng, count = np.random.default_rng(1), max(USERS, crowd + 1)
    followers = np.append(rng.integers(USERS, size=USERS * FOLLOWERS), np.arange(1, crowd + 1))
    followees = np.append(rng.integers(1, USERS, size=USERS * FOLLOWERS), np.zeros(crowd, np.int64))
    ids = pa.array(np.arange(count)).cast(pa.string())
    return LoadedGraph.from_numbers(ids, followers, followees, np.full(len(followers), 1e-6))


@dataclass(frozen=True)
class Workload:
    shares: list
    #: By share, the keys and values of its deliveries.
    outputs: list

    @classmethod
    def of(cls, count):
        rng = np.random.default_rng(2)
        drawn = rng.choice((USERS - 1) * CLAIMS, count, replace=False)
        users, claims = (pa.array(part).cast(pa.string()) for part in (1 + drawn // CLAIMS, drawn % CLAIMS))
        shares = Shares(users, claims, now() + np.arange(count))
        deliveries, outputs = Engine(network(), STILL).apply(shares), [[] for _ in range(count)]
        causes = (deliveries.rows["time"] - shares.times[0]).tolist()
        for cause, record in zip(causes, encode_deliveries(deliveries), strict=True):
            outputs[cause].append(record)
        return cls(list(shares), outputs)

    @property
    def deliveries(self):
        return sum(map(len, self.outputs))


def bare_loop(topology, ready, ticks, outputs):
    cluster, source = topology.cluster, TopicPartition(topology.input_topic, 0)
    consumer, producer = raw_consumer(cluster), raw_producer(cluster, transactional_id=topology.group)
    consumer.assign([source])
    consumer.seek(source, 0)
    producer.init_transactions()
    producer.partitions_for(topology.output_topic)
    ready.set()
    while True:
        if records := consumer.poll(100, POLL_SIZE).get(source):
            producer.begin_transaction()
            for record in records:
                for key, value in outputs[record.offset]:
                    producer.send(topology.output_topic, value, key)
            producer.send_offsets_to_transaction(
                {source: OffsetAndMetadata(record.offset + 1)}, topology.group
            )
            producer.commit_transaction()


def daemon_loop(topology, ready, ticks, settings, crowd=0):
    class Watched(Metrics):
        def shard_acquired(self, *arguments):
            ready.set()
            return super().shard_acquired(*arguments)

        def tick_closed(self, took):
            ticks.put((now() - took, now()))

    Daemon(network(crowd), settings, None, {}, topology, Watched(), Health()).run()


@contextmanager
def running(topology, loop, *arguments):
    """Yields a queue of when each tick began and ended."""
    context = multiprocessing.get_context("spawn")
    ready, ticks = context.Event(), context.SimpleQueue()
    process = context.Process(target=loop, args=(topology, ready, ticks, *arguments))
    process.start()
    try:
        while not ready.wait(1):
            if not process.is_alive():
                raise RuntimeError(f"{loop.__name__} ended before it was ready")
        yield ticks
    finally:
        process.kill()
        process.join()


def fresh_topology(address):
    return wired(address, f"bench-{uuid.uuid4().hex[:12]}", clock="wall")


def throughput(address, work, *side):
    """Shares a second, from the first delivery written to the last, with all the input there beforehand."""
    topology = fresh_topology(address)
    produce(topology, [(0, share) for share in work.shares])
    partitions = [TopicPartition(topology.output_topic, number) for number in range(2)]
    with running(topology, *side), closing(raw_consumer(topology.cluster)) as watcher:
        while sum(watcher.end_offsets(partitions).values()) < work.deliveries:
            time.sleep(0.25)
    with closing(Reader(topology.cluster, topology.output_topic)) as reader:
        reader.read()
    written = [record.timestamp for record in reader.records]
    return len(work.shares) * len(written) / work.deliveries / ((max(written) - min(written)) / 1000)


def latencies(address, shares, rate, *side):
    """Send `rate` shares a second. Returns when each delivery's share was sent, when a committed reader
    saw the delivery, and the ticks, in microseconds. The last share must have a delivery."""
    topology, sent, seen = fresh_topology(address), {}, []
    producer, consumer = raw_producer(topology.cluster), raw_consumer(topology.cluster)
    partitions = [TopicPartition(topology.output_topic, number) for number in range(2)]
    consumer.assign(partitions)
    consumer.seek_to_beginning()
    producer.partitions_for(topology.input_topic)

    def send():
        values = [encode_event(share) for share in shares]
        started = time.monotonic()
        while len(sent) < len(shares):
            time.sleep(0.005)
            for number in range(len(sent), min(int((time.monotonic() - started) * rate), len(shares))):
                sent[shares[number].user, shares[number].claim] = now()
                producer.send(topology.input_topic, values[number], partition=0)
            producer.flush()

    with running(topology, *side) as ticks, closing(producer), closing(consumer):
        time.sleep(1)
        sender = threading.Thread(target=send)
        sender.start()
        last = f'"followee":"{shares[-1].user}"'.encode(), f'"claim":"{shares[-1].claim}"'.encode()
        arrived = False
        while not arrived:
            values = [record.value for records in consumer.poll(100, 50_000).values() for record in records]
            seen.append((now(), values))
            arrived = len(sent) == len(shares) and any(last[0] in v and last[1] in v for v in values)
        sender.join()
        spans = list(iter(lambda: None if ticks.empty() else ticks.get(), None))
    rows = [
        (sent[fields["followee"], fields["claim"]], at)
        for at, values in seen
        for fields in map(json.loads, values)
        if fields.get("followee", "0") != "0"
    ]
    return *np.array(rows).T, spans


def p99(sent, seen):
    return float(np.percentile(seen - sent, 99)) / 1000


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    """Rows of (what, ours, beside, unit)."""
    work, seconds = Workload.of(10_000 if quick else 40_000), 5 if quick else 15
    crowd, records = 100_000 if quick else 1_000_000, 1 + work.deliveries / len(work.shares)

    def first(count):
        while not work.outputs[count - 1]:
            count -= 1
        return work.shares[:count]

    with any_broker() as broker:
        address, bare = broker.address, (bare_loop, work.outputs)
        throughput(
            address, Workload(work.shares[:5_000], work.outputs[:5_000]), *bare
        )  # The broker's JVM warms up.
        ours, beside = (throughput(address, work, *side) for side in ((daemon_loop, STILL), bare))

        shares = first(min(int(seconds * ours / 2), len(work.shares)))
        sent, seen, ticks = latencies(address, shares, ours / 2, daemon_loop, TICKING)
        bare_p99 = p99(*latencies(address, shares, ours / 2, *bare)[:2])
        in_a_tick = np.any([(sent <= end) & (seen >= start) for start, end in ticks], axis=0)

        shares = first(100 * seconds // 2)
        shares.insert(50, Share("0", "famous", now()))
        behind = latencies(address, shares, 100, daemon_loop, STILL, crowd)
    return [
        ("Records read and written, exactly once", ours * records, beside * records, "records/s"),
        ("Share to committed delivery at half load, p99", p99(sent, seen), bare_p99, "ms"),
        ("The same, while a tick is computed", p99(sent[in_a_tick], seen[in_a_tick]), bare_p99, "ms"),
        (
            f"The longest wait, and the median, while a share fans out to {crowd:,} followers",
            float(np.max(behind[1] - behind[0])) / 1000,
            float(np.median(behind[1] - behind[0])) / 1000,
            "ms",
        ),
    ]
