"""Envelopes, keys and the registry's framing. What works in a message must work in a line of a file."""

import base64
import io
import json
import time
from types import SimpleNamespace

import fastavro
import pytest

from scheduler.core.errors import InputError
from scheduler.core.events import Follow, Share, Unfollow, unbatched
from scheduler.formats.files.events import read_events
from scheduler.formats.messages.codec import decode_event
from scheduler.formats.messages.decoding import EventDecoder, NoEventError
from scheduler.formats.messages.fields import LinkShare, parse_sources
from scheduler.formats.messages.registry import Registry, RegistryDownError
from scheduler.formats.reading import Reading
from tests.broker import free_port
from tests.registry import local_registry

OWN, OUTER = 1_772_359_200, 1_772_359_900
ROW, EDGE = {"user": "u", "claim": "c", "time": OWN}, {"follower_id": 1, "followee_id": 2, "created_at": OWN}
TIMELESS = {"user": "u", "claim": "c"}
SHARE, LATER = Share("u", "c", OWN * 10**6), Share("u", "c", OUTER * 10**6)
UNFOLLOW = Unfollow("1", "2", OUTER * 10**6)


def change(op, row):
    return {
        "before": None,
        "after": None,
        "before" if op == "d" else "after": row,
        "op": op,
        "ts_ms": OUTER * 1000,
    }


def cloud(**more):
    return {"specversion": "1.0", "type": "retract", "id": "1", "source": "/", "time": OUTER} | more


def decoded(value, registry=None, **fields):
    decoder = EventDecoder(Reading(fields=parse_sources(fields)), registry)
    return decoder.event(decoder.record(value if isinstance(value, bytes) else json.dumps(value).encode()))


@pytest.mark.parametrize(
    ("value", "fields", "event"),
    [
        ({"USER_ID": "u", "CLAIM_ID": "c", "CREATED_AT": OWN}, {}, SHARE),
        ({"user": {"string": "u"}, "claim": {"$oid": "c"}, "time": {"$date": OWN * 1000}}, {}, SHARE),
        ({"schema": None, "payload": change("u", ROW)}, {}, SHARE),
        (change("c", json.dumps(TIMELESS)), {}, LATER),
        (change("c", TIMELESS) | {"source": {"ts_ms": OWN * 1000}}, {}, SHARE),
        ({"OP": "c", "AFTER": {"USER": "u", "CLAIM": "c"}, "TS_MS": OUTER * 1000}, {}, LATER),
        (change("r", EDGE), {}, Follow("1", "2", OWN * 10**6)),
        (change("d", EDGE), {}, UNFOLLOW),
        (change("d", {"a": 1, "b": 2}), {"follower": "a", "followee": "b"}, UNFOLLOW),
        (EDGE | {"__deleted": True, "__ts_ms": OUTER * 1000}, {}, UNFOLLOW),
        (cloud(data=ROW), {}, SHARE),
        (cloud(data_base64=base64.b64encode(json.dumps(TIMELESS).encode()).decode()), {}, LATER),
        (
            cloud(iodebeziumop="d", data={"schema": {}, "payload": {"before": EDGE, "after": None}}),
            {},
            UNFOLLOW,
        ),
        (cloud(data={"a": {"b": "u"}, "claim": "c"}), {"user": "a.b"}, LATER),
        (ROW | {"user": "no", "A": {"B.c": [{"d": "u"}]}}, {"user": "$.a.B.c[0].d"}, SHARE),
        (ROW, {"user": "absent.path", "follower": "nowhere"}, SHARE),
        (ROW | {"type": "repost", "deleted": True, "op": "c", "payload": {}}, {"type": ""}, SHARE),
        (ROW | {"claim": "The words of it", "claim_id": "c"}, {"claim": "claim_id"}, SHARE),
        (ROW | {"link": 5, "follower": "x", "followee": "y"}, {}, SHARE),
        (b"\0\0\0\0\7" + json.dumps(ROW).encode(), {}, SHARE),
    ],
)
def test_a_record_is_read_alike_in_a_message_and_in_a_file(folder, value, fields, event):
    assert decoded(value, **fields) == event
    if not isinstance(value, bytes):
        batches = folder.read(read_events, json.dumps(value), fields=parse_sources(fields))
        assert list(unbatched(batches)) == [event]
        assert len(folder.warnings) == ("absent.path" in fields.values())


def test_a_link_stands_in_for_a_claim():
    assert decoded({"user": "u", "claim": None, "link": "x", "time": 0}) == LinkShare("u", "x", 0)


@pytest.mark.parametrize(
    "value",
    [
        change("d", ROW),
        change("d", {"id": 5}),
        change("d", None),
        change("d", ROW | {"type": "guard"}),
        {"op": "t", "source": {"table": "shares"}},
        {"schema": None, "payload": None},
        *(ROW | more for more in ({"__deleted": "true"}, {"__deleted": True}, {"__op": "d"})),
        {"USER": "u", "CLAIM": "c", "TIME": 1, "__DELETED": "true"},
    ],
)
def test_a_deletion_is_no_event(value):
    with pytest.raises(NoEventError):
        decode_event(json.dumps(value).encode())


def test_a_tombstone_is_known_by_its_key_or_by_a_deletion_before_it():
    decoder = EventDecoder()
    with pytest.raises(InputError, match="null value"):
        decoder.record(None, b"u1")
    with pytest.raises(NoEventError):
        EventDecoder().record(None, b'{"id": 5}')
    decoder.record(json.dumps(change("d", ROW)).encode())
    with pytest.raises(NoEventError):
        decoder.record(None, b"u1")


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (
            {"actor": {"handle": "u"}, "claim": "c", "time": 1},
            "'actor.handle', 'claim', 'time'.*--field user=",
        ),
        (ROW | {"user": {"id": 1, "name": "u"}}, "'user.id'.*--field user="),
        (ROW | {"claim": "The words of it", "claimId": "c"}, "--field claim=claim_id"),
        (ROW | {"type": "repost"}, "--field type="),
        (change("d", dict.fromkeys(EDGE)), "REPLICA IDENTITY FULL"),
        (change("u", None), "no `after`"),
        (cloud(data_base64="?"), "Base64"),
        (b"\0\0\0\0\7\2u", "schema 7: give --schema-registry"),
    ],
)
def test_a_refusal_says_what_was_found_and_what_to_do(value, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        decode_event(value if isinstance(value, bytes) else json.dumps(value).encode())
    assert not isinstance(refusal.value, NoEventError)


def record_of(name, **types):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in types.items()]}


@pytest.fixture
def server():
    with local_registry("ann:p@ss") as server:
        yield server


def framed(server, schema, payload, **more):
    number = server.register("s", {"schema": json.dumps(schema)} | more)["id"]
    return b"\0" + number.to_bytes(4) + payload


def client(server):
    return Registry(server.url.replace("//", "//ann:p%40ss@"))


def test_avro_with_a_reference_and_a_record_that_contains_itself(server):
    author = record_of("Author", id="string")
    post = record_of("Post", by="Author", claim="string", time="long", quoted=["null", "Post"])
    named, stream, row = {}, io.BytesIO(), {"by": {"id": "u"}, "claim": "c", "time": OWN, "quoted": None}
    fastavro.parse_schema(author, named)
    fastavro.schemaless_writer(stream, fastavro.parse_schema(post, named), row | {"quoted": row})
    server.register("a/b", {"schema": json.dumps(author)})
    raw = framed(
        server, post, stream.getvalue(), references=[{"name": "Author", "subject": "a/b", "version": 1}]
    )
    registry = client(server)
    assert [decoded(raw, registry, user="by.id") for _ in range(3)] == [SHARE] * 3
    assert len(server.asked) == 2


@pytest.mark.parametrize(
    ("schema", "payload", "more", "cause"),
    [
        ("", b"\0", {"schemaType": "PROTOBUF"}, "Protobuf"),
        (record_of("R", a="string"), b"\x10a", {}, "not Avro"),
        (record_of("R", a="string"), b"\2ab", {}, "left over"),
        (record_of("R", a=["null", "R"]), b"\2" * 200_000, {}, "not Avro"),
        (record_of("R", a={"type": "array", "items": "null"}), b"\xfe" * 8 + b"\1", {}, "array of nothing"),
        (record_of("R", a="Unknown"), b"\0", {}, "cannot be used"),
    ],
    ids=range(6),
)
def test_what_a_schema_cannot_read_is_the_messages_fault(server, schema, payload, more, cause):
    with pytest.raises(InputError, match=cause):
        decoded(framed(server, schema, payload, **more), client(server))


def test_a_wrong_address_or_login_is_an_outage_and_shows_no_password(server):
    raw = framed(server, {}, b"{}", schemaType="JSON")
    closed = f"http://127.0.0.1:{free_port()}"
    for url, login in [(server.url, "ann:wrong"), (f"{server.url}/other", "ann:p@ss"), (closed, "ann:p@ss")]:
        with pytest.raises(RegistryDownError) as outage:
            decoded(raw, Registry(url.replace("//", f"//{login}@")))
        assert "ann:" not in str(outage.value)


POST = record_of("Post", user="string", claim="string", time="long")


def avro(schema, row):
    fastavro.schemaless_writer(stream := io.BytesIO(), schema, row)
    return stream.getvalue()


def test_a_proxys_404_is_an_outage_even_once_a_schema_is_known(server):
    first, second = (framed(server, POST, avro(POST, {"user": "u", "claim": "c", "time": OWN})) for _ in "12")
    registry = client(server)
    assert decoded(first, registry) == SHARE
    server.failure = 404
    with pytest.raises(RegistryDownError):
        decoded(second, registry)
    server.failure = None
    assert decoded(second, registry) == SHARE


def test_a_missing_schema_is_asked_for_once_a_minute(server, monkeypatch):
    registry, payload = client(server), avro(POST, {"user": "u", "claim": "c", "time": OWN})
    for _ in range(5):
        with pytest.raises(InputError, match="nothing at /schemas/ids/1"):
            decoded(b"\0\0\0\0\1" + payload, registry)
    assert len(server.asked) == 1
    later = time.monotonic() + 61
    monkeypatch.setattr("scheduler.formats.messages.registry.time", SimpleNamespace(monotonic=lambda: later))
    assert decoded(framed(server, POST, payload), registry) == SHARE


def test_a_schema_and_its_soft_deleted_reference_are_found_in_the_topics_context(server):
    author, post = (
        record_of("Author", id="string"),
        record_of("Post", by="Author", claim="string", time="long"),
    )
    server.register("author", {"schema": json.dumps(record_of("Author", id="long"))})
    server.register("other-value", {"schema": json.dumps(record_of("Other", a="long"))})
    server.register(":.eu:author", {"schema": json.dumps(author), "deleted": True})
    references = [{"name": "Author", "subject": "author", "version": 1}]
    server.register(":.eu:shares-value", {"schema": json.dumps(post), "references": references})
    raw = b"\0\0\0\0\2" + avro(POST, {"user": "u", "claim": "c", "time": OWN})
    assert decoded(raw, Registry(server.url, "ann:p@ss", "shares"), user="by.id") == SHARE


@pytest.mark.parametrize("namespace", [{}, {"namespace": "a.b"}])
def test_records_nest_up_to_the_limit_with_their_other_named_types(server, namespace):
    mood = {"type": "enum", "name": "Mood", "symbols": ["calm"]}
    more = {
        "mood": mood,
        "moods": {"type": "map", "values": "Mood"},
        "quotes": {"type": "array", "items": "Post"},
    }
    post = record_of("Post", user="string", claim="string", time="long", **more) | namespace

    def nested(depth):
        row = {"user": "u", "claim": "c", "time": OWN, "mood": "calm", "moods": {"a": "calm"}}
        return row | {"quotes": [nested(depth - 1)] if depth > 1 else []}

    assert decoded(framed(server, post, avro(post, nested(32))), client(server)) == SHARE
    with pytest.raises(InputError, match="nested over 32 records deep"):
        decoded(framed(server, post, avro(post, nested(33))), client(server))
