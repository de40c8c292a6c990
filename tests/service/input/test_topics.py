"""What real serializers put on a real broker. Claims flow from cy through ben to ana."""

import json
from contextlib import closing
from datetime import UTC, datetime

import pytest
from cloudevents.core.bindings.kafka import to_binary_event, to_structured_event
from cloudevents.core.v1.event import CloudEvent
from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    header_schema_id_serializer,
    topic_subject_name_strategy,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from scheduler.core.events import Content, Prebunk
from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from scheduler.formats.files.graphs import empty_graph
from scheduler.formats.messages.codec import encode_event
from scheduler.formats.messages.fields import LinkShare, Mark
from scheduler.formats.messages.registry import Registry
from scheduler.formats.reading import Reading
from tests.core.worlds import World, chain
from tests.raw_kafka import raw_producer
from tests.registry import local_registry
from tests.service.check.on_kafka import checked
from tests.service.hosting import await_output, hosted, output_of, produce, read_topic, wired
from tests.service.input.connect import converted

pytestmark = pytest.mark.kafka

WORLD = World(chain("cy", "ben", "ana"), None, [], Settings("delayed"))
T0 = 1_772_359_200
AVRO = {
    "type": "record",
    "name": "Post",
    "fields": [
        {
            "name": "actor",
            "type": {"type": "record", "name": "A", "fields": [{"name": "id", "type": "string"}]},
        },
        {"name": "claim", "type": ["null", "string"]},
        {"name": "created_at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
    ],
}


def at(seconds):
    return datetime.fromtimestamp(T0 + seconds, UTC)


def send(topology, messages):
    """Each is the arguments of kafka-python's `send`. A mark ends the stream."""
    with closing(raw_producer(topology.cluster)) as producer:
        for message in [*messages, {"value": encode_event(Mark((T0 + 9_000) * SECOND, end=True))}]:
            producer.send(topology.input_topic, **message)


def sent(values):
    fields = map(json.loads, values)
    return sorted((d["user"], d["claim"], datetime.fromisoformat(d["time"]).timestamp() - T0) for d in fields)


def dead_letters(topology):
    return [json.loads(value)["cause"] for value in read_topic(topology.cluster, topology.dead_letter_topic)]


def test_connect_and_debezium_build_the_graph_and_a_deletion_is_no_share(kafka, unique):
    lines, expected = (
        [f"row c follows dee cy {T0} 0", f"row c shares cy plain {T0 + 1} 0"],
        [("dee", "plain", 1)],
    )
    for number, form in enumerate(["envelope", "schemaless", "flattened"], 1):
        time, fan, idol = T0 + 100 * number, f"fan-{form}", f"idol-{form}"
        lines += [
            f"{form} r follows {fan} {idol} {time} {time}",
            f"{form} c shares {idol} seen {time + 1} {time + 2}",
            f"{form} d shares {idol} deleted {time + 3} {time + 4}",
            f"{form} d follows {fan} {idol} {time} {time + 5}",
            f"{form} c shares {idol} unseen {time + 6} {time + 6}",
        ]
        expected.append((fan, "seen", 100 * number + 1))
    topology = wired(kafka.address, unique)
    send(topology, [{"key": key, "value": value} for key, value in converted(lines)])
    with hosted(WORLD, topology, empty_graph()) as host:
        host.until(lambda: host.metric("events_total") == 14)
    assert sent(output_of(topology)) == sorted(expected)
    assert (dead_letters(topology), host.metric("skipped_messages_total")) == ([], 9)


def test_an_event_without_a_time_takes_its_cloud_events_and_else_its_records(kafka, unique):
    def event(claim, seconds):
        attributes = {"type": "com.example.shared", "source": "/feed", "id": claim, "time": at(seconds)}
        return CloudEvent(
            attributes | {"datacontenttype": "application/json"}, {"user": "cy", "claim": claim}
        )

    made = [to_structured_event(event("structured", 1)), to_binary_event(event("binary", 2))]
    messages = [{"value": each.value, "headers": list(each.headers.items())} for each in made]
    messages.append({"value": b'{"USER": "cy", "CLAIM": "ksql"}', "timestamp_ms": (T0 + 3) * 1000})
    topology = wired(kafka.address, unique)
    send(topology, messages)
    with hosted(WORLD, topology) as host:
        values = await_output(host, topology, 3)
    assert sent(values) == [("ben", "binary", 2), ("ben", "ksql", 3), ("ben", "structured", 1)]


def test_a_registry_that_is_down_holds_the_input_up_and_makes_no_dead_letter(kafka, unique, caplog, tmp_path):
    with local_registry() as registry, SchemaRegistryClient({"url": registry.url}) as client:
        reading = Reading(fields={"user": "actor.id"})
        topology = wired(kafka.address, unique, registry=Registry(registry.url), reading=reading)
        context = SerializationContext(topology.input_topic, MessageField.VALUE)
        by_topic = {"subject.name.strategy": topic_subject_name_strategy}
        as_avro = AvroSerializer(client, json.dumps(AVRO), conf=by_topic)
        as_json = JSONSerializer(json.dumps({"title": "Post", "type": "object"}), client, conf=by_topic)
        values = [
            as_avro({"actor": {"id": "cy"}, "claim": "c1", "created_at": at(1)}, context),
            as_json({"actor": {"id": "ben"}, "claim": "c1", "time": T0 + 2}, context),
            b"\0\0\0\0\x63unknown",
            b'{"user": "cy", "claim": "c2", "time": %d}' % (T0 + 3),
        ]
        send(topology, [{"value": value} for value in values])
        registry.failure = 503
        with hosted(WORLD, topology) as host:
            host.until(
                lambda: len(registry.asked) >= 3 and "Schema Registry" in (host.health.why_unready() or "")
            )
            assert (output_of(topology), dead_letters(topology)) == ([], [])
            assert host.health.seconds_since_heartbeat < 2
            assert "held up" in caplog.text
            registry.failure = None
            assert sent(await_output(host, topology, 3)) == [
                ("ana", "c1", 2),
                ("ben", "c1", 1),
                ("ben", "c2", 3),
            ]
            host.until_ready()
        said = checked(topology, tmp_path, "--field=user=actor.id", f"--schema-registry={registry.url}")
    assert "1 of the last 5 messages would be dead letters" in said
    assert dead_letters(topology) == ["the Schema Registry has nothing at /schemas/ids/99"]


def test_a_schemas_guid_in_a_header_is_read_as_confluents_serializers_write_it(kafka, unique):
    with local_registry() as registry, SchemaRegistryClient({"url": registry.url}) as client:
        reading = Reading(fields={"user": "actor.id"})
        topology = wired(kafka.address, unique, registry=Registry(registry.url), reading=reading)
        settings = {"subject.name.strategy": topic_subject_name_strategy}
        settings["schema.id.serializer"] = header_schema_id_serializer
        as_avro = AvroSerializer(client, json.dumps(AVRO), conf=settings)
        as_json = JSONSerializer(json.dumps({"title": "Post", "type": "object"}), client, conf=settings)
        records = []
        for serialize, row in [
            (as_avro, {"actor": {"id": "cy"}, "claim": "c1", "created_at": at(1)}),
            (as_json, {"actor": {"id": "ben"}, "claim": "c1", "time": T0 + 2}),
        ]:
            context = SerializationContext(topology.input_topic, MessageField.VALUE, headers := [])
            records.append({"value": serialize(row, context), "headers": headers})
        send(topology, records)
        with hosted(WORLD, topology) as host:
            assert sent(await_output(host, topology, 2)) == [("ana", "c1", 2), ("ben", "c1", 1)]
    assert [len(dict(record["headers"])["__value_schema_id"]) for record in records] == [17, 17]
    assert dead_letters(topology) == []


def test_appearances_outlive_a_restart_and_are_in_no_delivery(kafka, unique):
    topology, link = wired(kafka.address, unique), "https://rumours.example/a"
    early, announced, late = ((T0 + seconds) * SECOND for seconds in (1, 2, 3))
    before = [LinkShare("cy", link, early), Prebunk("c1", Content("No", appearances=(link,)), announced)]
    produce(topology, [(0, event) for event in (*before, Mark(announced))])
    with hosted(WORLD, topology) as host:
        host.until(lambda: host.metric("events_total") == 1)
    assert host.metric("skipped_messages_total") == 1
    send(topology, [{"value": encode_event(LinkShare("cy", f"{link}/?utm_source=x", late))}])
    with hosted(WORLD, topology) as host:
        [value] = await_output(host, topology, 1)
    assert (sent([value]), json.loads(value)["content"]) == ([("ben", "c1", 3)], {"title": "No"})
    assert dead_letters(topology) == []
