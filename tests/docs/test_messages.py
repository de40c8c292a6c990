"""The messages and the consumer of docs/messages.md."""

import json
from contextlib import closing

import pytest
from kafka import KafkaConsumer

from scheduler.formats.messages.codec import decode_event
from scheduler.transport.kafka.cluster import ensure_topic
from tests.docs.pages import code_blocks
from tests.raw_kafka import cluster_at, raw_producer

PAGE = "messages.md"
LAST = "last"


class LastDeliveryError(Exception):
    """Ends the page's endless loop."""


def test_the_events_are_valid():
    events = code_blocks(PAGE, "json")[0].encode().splitlines()
    assert [type(decode_event(line)).__name__ for line in events] == ["Share", "Follow", "Prebunk"]


def test_the_delivery_is_the_first_of_the_worked_example():
    (example,) = code_blocks("example.md", "json")
    assert json.loads(code_blocks(PAGE, "json")[1]) == json.loads(example.splitlines()[0])


@pytest.mark.kafka
def test_the_consumer_reads_committed_drops_repeats_and_honours_interrupt(kafka, unique, monkeypatch):
    def send(**fields):
        delivery = json.loads(code_blocks(PAGE, "json")[1]) | fields
        producer.send(unique, json.dumps(delivery).encode()).get()

    cluster = cluster_at(kafka.address)
    ensure_topic(cluster, unique, 1)
    with closing(raw_producer(cluster, transactional_id=unique)) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        send(id="aborted")
        producer.abort_transaction()
        producer.begin_transaction()
        send(id="repeated")
        send(id="silent", interrupt=False)
        send(id="repeated")
        send(id=LAST)
        producer.commit_transaction()

    feed, pushed = [], []

    def add_to_feed(delivery):
        if delivery["id"] == LAST:
            raise LastDeliveryError
        feed.append(delivery["id"])

    program, _ = code_blocks(PAGE, "python")
    program = program.replace("127.0.0.1:9092", kafka.address)
    program = program.replace('"prebunks"', repr(unique)).replace('"my-app"', repr(unique))
    # A consumer that misses the last delivery then fails the test, instead of waiting for ever.
    monkeypatch.setitem(KafkaConsumer.DEFAULT_CONFIG, "consumer_timeout_ms", 60_000)
    names = {"add_to_feed": add_to_feed, "push": lambda delivery: pushed.append(delivery["id"])}
    with pytest.raises(LastDeliveryError):
        exec(program, names)
    names["consumer"].close()

    assert feed == ["repeated", "silent"]
    assert pushed == ["repeated"]
