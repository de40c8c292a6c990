import json

import numpy as np
import pytest
from jsonschema import Draft202012Validator

from deploy.write_schemas import json_schemas
from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.errors import InputError
from scheduler.core.events import Content, Follow, Guard, Prebunk, Retract, Share, Unfollow, Unguard
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import MINUTE
from scheduler.formats.messages.codec import decode_event, encode_dead_letter, encode_deliveries, encode_event
from scheduler.formats.messages.fields import Mark
from tests.deploy.files import DEPLOY

SCHEMAS = {path.stem: json.loads(path.read_text()) for path in (DEPLOY / "schemas").iterdir()}
EVENTS = [
    Prebunk("x", Content("Title", "Text", "https://example.org/x", "en"), 1),
    Share("ann", "x", 2),
    Follow("dan", "ann", 3, 0.5),
    Unfollow("dan", "ann", 4),
    Unguard("dan", 5),
    Guard("dan", 6),
    Retract("y", 60 * MINUTE),
]


def validate(name, raw):
    Draft202012Validator(SCHEMAS[name]).validate(json.loads(raw))


def test_the_schemas_are_what_the_code_generates():
    assert json_schemas() == SCHEMAS, "run: python deploy/write_schemas.py"
    for schema in SCHEMAS.values():
        Draft202012Validator.check_schema(schema)


@pytest.mark.parametrize("event", [*EVENTS, Mark(1, end=True)], ids=lambda event: type(event).__name__)
def test_published_events_validate(event):
    validate("event", encode_event(event))


def test_deliveries_of_every_reason_validate():
    graph = LoadedGraph.from_columns(
        texts(["bob", "cat"]), texts(["ann", "bob"]), np.full(2, 0.5, np.float32)
    )
    reasons = set()
    for policy in ("early", "equidistant"):
        for deliveries in event_time.run(Engine(graph, Settings(policy)), EVENTS):
            for _, value in encode_deliveries(deliveries):
                validate("delivery", value)
                reasons.add(json.loads(value)["reason"])
    assert reasons == {"exposed", "early", "scheduled"}


@pytest.mark.parametrize("raw", [None, b"junk", b"\xff"])
def test_dead_letters_validate(raw):
    validate("dead-letter", encode_dead_letter(raw, "a cause", "shares", 0, 7))


@pytest.mark.parametrize(
    ("message", "is_event"),
    [
        ({"user": 7, "claim": "c", "time": 1.5, "extra": []}, True),
        ({"type": "follow", "user": "a", "followee": "b", "time": 1}, True),
        ({"user": "", "claim": "c", "time": 1}, False),
        ({"user": "a", "time": 1}, False),
        ({"type": "follow", "followee": "b", "time": 1}, False),
        ({"type": "like", "user": "a", "claim": "c", "time": 1}, False),
    ],
)
def test_the_schema_and_the_daemon_agree_on_what_an_event_is(message, is_event):
    assert Draft202012Validator(SCHEMAS["event"]).is_valid(message) is is_event
    if is_event:
        assert decode_event(json.dumps(message).encode()).user == str(message["user"])
    else:
        with pytest.raises(InputError):
            decode_event(json.dumps(message).encode())
