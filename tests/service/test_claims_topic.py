"""`--claims-topic`, read as docs/messages.md says; and the offsets that Kafka's own tools show."""

import json
from contextlib import closing
from dataclasses import replace

import pytest
from kafka import KafkaConsumer, TopicPartition

from scheduler.core.contents import Catalogue
from scheduler.core.events import ALL_CLAIMS, Content, Pause, Prebunk, Resume, Retract, Share
from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from scheduler.formats.messages.claims import ClaimStatus, encode_claim
from scheduler.transport.kafka.cluster import ensure_topic
from tests.core.worlds import START, World, chain
from tests.docs.pages import code_blocks
from tests.raw_kafka import raw_consumer
from tests.service.hosting import hosted, produce, read_topic, wired

WORLD = World(chain("ana", "ben"), None, [], Settings())
ENGLISH, GERMAN = Content("Not so", language="en"), Content("Falsch", language="de")


def documented_reader(topology):
    program = code_blocks("messages.md", "python")[1].replace('"claims"', repr(topology.claims_topic))
    names = {"json": json, "KafkaConsumer": KafkaConsumer}
    exec(program.replace("127.0.0.1:9092", topology.cluster.bootstrap_servers), names)
    return closing(names["reader"]), names["status_of"], names["claims"]


@pytest.mark.kafka
def test_a_sender_sees_corrections_pauses_and_retractions_also_across_a_restart(kafka, unique, client):
    topology = wired(kafka.address, unique, clock="wall", shards=2, claims_topic=f"{unique}.claims")
    names = "listed", "shared", "own pause", "true", "listed 2999"
    catalogue = dict.fromkeys(["listed", *(f"listed {number}" for number in range(3_000))], ENGLISH)

    def after(*events, expected):
        produce(topology, [(0, event) for event in events])
        host.until(lambda: " ".join(map(status_of, names)) == expected and set(names) <= claims.keys())

    with hosted(WORLD, topology, catalogue=catalogue) as host:
        host.until_ready()
        reader, status_of, claims = documented_reader(topology)
        first = Share("ana", "shared", START), Prebunk("listed", GERMAN, START), Pause("own pause", START)
        after(*first, Retract("true", START), expected="active active paused retracted active")
        assert [content["title"] for content in claims["listed"]["contents"]] == ["Falsch", "Not so"]
        assert claims["shared"] == {"claim": "shared", "status": "active", "contents": []}
        after(Pause(ALL_CLAIMS, START), expected="paused paused paused retracted paused")
    # One shard wrote each change once.
    assert sum(b'"own pause"' in value for value in read_topic(topology.cluster, topology.claims_topic)) == 1
    with reader, hosted(WORLD, topology, catalogue=Catalogue({"listed 2999": GERMAN}, ["listed"])) as host:
        after(Resume(ALL_CLAIMS, START), expected="retracted active paused retracted active")
        assert claims["listed 2999"]["contents"] == [{"title": "Falsch", "language": "de"}]
    assert ensure_topic(topology.cluster, topology.claims_topic).configs["cleanup.policy"] == "compact"


@pytest.mark.kafka
def test_a_claim_that_expires_with_no_words_is_deleted(kafka, unique):
    topology = wired(kafka.address, unique, clock="wall", claims_topic=f"{unique}.claims")
    with hosted(WORLD.with_settings(tick=SECOND, claim_ttl=2 * SECOND), topology) as host:
        host.until_ready()
        produce(topology, [(0, Share("ana", "brief", START))])
        host.until(
            lambda: (
                [value is None for value in read_topic(topology.cluster, topology.claims_topic)]
                == [False, True]
            )
        )


def test_languages_that_do_not_fit_in_a_record_are_left_out_with_a_warning(caplog):
    contents = tuple(replace(ENGLISH, text="x" * 400, language=tag) for tag in ("en", "de", "fr"))
    message = json.loads(encode_claim("c", ClaimStatus("active", contents), 1_000))
    assert [content["language"] for content in message["contents"]] == ["en", "de"]
    assert "Only 2 languages" in caplog.text


@pytest.mark.kafka
def test_the_consumer_group_has_the_offsets_that_shard_0_has_committed(kafka, unique, client):
    topology = wired(kafka.address, unique, partitions=2, clock="wall", shards=2)
    partitions = [TopicPartition(topology.input_topic, number) for number in range(2)]
    produce(topology, [(number % 2, Share("ana", f"{number}", START)) for number in range(5)])
    with (
        hosted(WORLD, topology) as host,
        closing(raw_consumer(topology.cluster, group_id=unique, enable_auto_commit=False)) as tool,
    ):
        host.until(lambda: [tool.committed(partition) for partition in partitions] == [3, 2])
