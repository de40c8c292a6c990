"""The log of checkpoints, on a real broker."""

import random
from contextlib import closing

import numpy as np
import pytest
from kafka import KafkaConsumer, TopicPartition

from scheduler.core.arrays import texts
from scheduler.core.deliveries import ROW, Deliveries, Subject
from scheduler.core.errors import InputError
from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.network.ids import IdTable
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.state.pieces import Identity
from scheduler.transport.kafka.checkpoint_log import PIECE_BYTES, CheckpointLog
from scheduler.transport.kafka.cluster import ensure_topic
from tests.raw_kafka import cluster_at, raw_admin, raw_producer
from tests.service.hosting import EAGER_COMPACTION, read_topic
from tests.service.operating import eventually

pytestmark = pytest.mark.kafka


def checkpoint(text, begins, complete=True, queued=0, owed=0):
    """It carries `text` as the name of a forgotten claim."""
    deliveries = Deliveries(IdTable(texts("a")), [Subject("x", 0, None)], np.zeros(queued, ROW))
    return ShardCheckpoint(SavedLedger(begins, complete, 0, 0, 0, forgotten=[text]), {}, [deliveries], owed)


def noise(size):
    """Text that compresses to about `size` bytes."""
    return random.Random(size).randbytes(size).hex()


class Owner:
    """Takes the log over, as a shard does, but stores any text."""

    def __init__(self, cluster, topic):
        self.topic = topic
        self.producer = cluster.client.producer(topic)
        self.producer.fence([topic])
        self.log = CheckpointLog(cluster, topic, 0, Identity(1, 1, "wall", "shares"))
        self.restored = [checkpoint.state.forgotten[0] for checkpoint in self.log.read()]

    def write(self, text, *, snapshot, commit=True, **rest):
        self.producer.begin()
        keys, values = zip(*self.log.records(checkpoint(text, snapshot, **rest)), strict=True)
        self.producer.send_many(self.topic, values, keys, 0)
        (last,) = self.producer.confirm().values()
        if commit:
            self.producer.commit()
            self.log.committed(last)

    def close(self):
        self.producer.close()


def owner(cluster, topic):
    return closing(Owner(cluster, topic))


@pytest.fixture
def cluster(kafka, client):
    return cluster_at(kafka.address)


def test_a_log_that_ends_in_a_commit_marker_or_in_aborted_transactions_is_read_to_its_end(cluster, unique):
    ensure_topic(cluster, unique, 1)
    large = noise(5 * PIECE_BYTES)
    with owner(cluster, unique) as first:
        assert first.restored == []
        first.write("an old snapshot", snapshot=True)
        first.write(large, snapshot=True)
        first.write("a difference", snapshot=False)
    for _ in range(2):
        with owner(cluster, unique) as crashing:
            assert crashing.restored == [large, "a difference"]
            crashing.write(large[::-1], snapshot=True, commit=False)
    with owner(cluster, unique) as last:
        assert last.restored == [large, "a difference"]


def test_a_snapshot_is_wanted_once_the_differences_weigh_half_as_much_as_the_last():
    log = CheckpointLog(cluster_at("127.0.0.1:1"), "unused", 0, Identity(1, 1, "wall", "shares"))
    wanted = []
    for size, complete in (
        (3_000_000, False),
        (3_000_000, True),
        (2_000_000, True),
        (1_500_000, True),
        (9, True),
    ):
        wanted.append(log.wants_snapshot)
        log.records(checkpoint(noise(size), wanted[-1], complete))
    assert wanted == [True, False, False, False, True]


def test_nothing_is_dropped_until_the_snapshot_is_complete_and_older_deliveries_are_sent(cluster, unique):
    ensure_topic(cluster, unique, 1)
    steps = [
        ("old", {"snapshot": True, "queued": 5, "owed": 5}, ["old"]),
        ("begun", {"snapshot": True, "complete": False, "owed": 5}, ["old", "begun"]),
        ("complete", {"snapshot": False, "queued": 2, "owed": 3}, ["old", "begun", "complete"]),
        ("sent", {"snapshot": False, "owed": 2}, ["begun", "complete", "sent"]),
    ]
    with owner(cluster, unique) as writer:
        for text, how, expected in steps:
            writer.write(text, **how)
            reader = CheckpointLog(cluster, unique, 0, None)
            assert [checkpoint.state.forgotten[0] for checkpoint in reader.read()] == expected
            assert reader.wants_snapshot == (text in ("begun", "complete"))


def test_compaction_leaves_only_the_live_state_however_large_the_state_once_was(cluster, unique):
    ensure_topic(cluster, unique, 1, EAGER_COMPACTION)
    with owner(cluster, unique) as writer:
        writer.write(noise(4 * PIECE_BYTES), snapshot=True)
        for number in range(20):
            writer.write(f"difference {number}", snapshot=False)

        def compacted():
            writer.write("snapshot", snapshot=True)
            writer.write("difference", snapshot=False)
            stored = [value for value in read_topic(cluster, unique) if value]
            return len(stored) < 20 and sum(map(len, stored)) < 10_000

        eventually(compacted)
    with owner(cluster, unique) as reader:
        assert reader.restored == ["snapshot", "difference"]


def test_our_consumer_passes_the_empty_markers_of_a_compacted_topic(cluster, unique):
    ensure_topic(cluster, unique, 1, EAGER_COMPACTION)

    def write(producer_name, value, commit=True):
        with closing(raw_producer(cluster, transactional_id=f"{unique}.{producer_name}")) as producer:
            producer.init_transactions()
            producer.begin_transaction()
            producer.send(unique, value, b"key").get()
            if commit:
                producer.commit_transaction()

    def stock_consumer_crashes():
        write("second", b"new")
        settings = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
        with closing(KafkaConsumer(unique, bootstrap_servers=cluster.bootstrap_servers, **settings)) as stock:
            try:
                stock.poll(1_000)
            except RuntimeError:
                return True
        return False

    # A crash and a takeover leave an abort marker that the broker keeps for its epoch, emptied.
    write("first", b"old", commit=False)
    with closing(raw_producer(cluster, transactional_id=f"{unique}.first")) as successor:
        successor.init_transactions()
    eventually(stock_consumer_crashes)
    values = set()
    with closing(cluster.client.consumer(unique)) as consumer:
        consumer.assign({0: 0})
        end = consumer.end_offsets([0])[0]
        eventually(
            lambda: (
                values.update(*(run.values() for run in consumer.poll(0.1))) or consumer.position(0) >= end
            )
        )
    assert values == {b"new"}


@pytest.mark.parametrize("deleted", [1, -1], ids=["the snapshot", "everything"])
def test_state_that_has_been_deleted_is_refused_and_not_taken_for_a_fresh_start(cluster, unique, deleted):
    ensure_topic(cluster, unique, 1, {"cleanup.policy": "delete"})
    with owner(cluster, unique) as writer:
        writer.write("snapshot", snapshot=True)
        writer.write("difference", snapshot=False)
    with raw_admin(cluster) as admin:
        admin.delete_records({TopicPartition(unique, 0): deleted})
    with pytest.raises(InputError, match="has been deleted"):
        list(CheckpointLog(cluster, unique, 0, Identity(1, 1, "wall", "shares")).read())
