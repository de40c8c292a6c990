"""The private names of kafka-python that we use. `test_checkpoint_log.py` shows the empty marker's fault."""

import threading

import pytest

from scheduler.transport.kafka.cluster import Cluster, ensure_topic
from tests.service.operating import eventually

pytestmark = pytest.mark.kafka


def test_closing_a_producer_that_cannot_send_leaves_no_thread_retrying(own_kafka, unique):
    cluster = Cluster(own_kafka.address, choice="kafka-python")
    ensure_topic(cluster, unique, 1)
    before = set(threading.enumerate())
    producer = cluster.client.producer()
    producer.send(unique, b"taken", None)
    assert producer.confirm() == {(unique, 0): 0}
    own_kafka.kill()
    producer.send(unique, b"stuck", None)
    assert set(threading.enumerate()) - before
    producer.close()
    eventually(lambda: not set(threading.enumerate()) - before)
