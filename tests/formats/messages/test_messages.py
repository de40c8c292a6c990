import base64
import json
from hashlib import blake2b

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deploy.write_schemas import json_schemas
from scheduler.core.arrays import texts
from scheduler.core.deliveries import ROW, Deliveries, Subject
from scheduler.core.errors import InputError
from scheduler.core.events import Content, Follow, Guard, Prebunk, Retract, Share, Unfollow, Unguard
from scheduler.core.network.ids import IdTable
from scheduler.formats.limits import END_OF_TIME, MAX_ID_LENGTH, MAX_MESSAGE_BYTES, MAX_NESTING
from scheduler.formats.messages.codec import (
    decode_event,
    encode_dead_letter,
    encode_deliveries,
    encode_event,
)
from scheduler.formats.messages.fields import Mark, parse_event
from scheduler.formats.messages.json_text import decode_json
from tests.formats.messages.plain import encode_delivery
from tests.formats.samples import seeded

EVENTS = [
    Share("007", 'a"b', 1),
    Follow("a", "b", 2, 0.25),
    Follow("a", "b", 2),
    Unfollow("a", "b", 3),
    Guard("a", 4),
    Unguard("a", 5),
    Retract("c", 6),
    Prebunk("c", Content("title", None, "https://example.org", "en"), 7),
    Mark(8),
    Mark(9, end=True),
]


def share(**fields):
    return json.dumps({"user": "u", "claim": "c", "time": 1} | fields).encode()


@pytest.mark.parametrize("event", EVENTS)
def test_every_event_round_trips_and_has_the_fields_of_its_schema(event):
    raw = encode_event(event)
    assert decode_event(raw) == event
    schema = json_schemas()["event"]["$defs"][type(event).__name__]
    assert set(schema["required"]) <= json.loads(raw).keys() <= schema["properties"].keys()


@pytest.mark.parametrize(
    ("value", "name"), [(7, "7"), ("007", "007"), (7.0, "7"), (10**30 + 1, str(10**30 + 1))]
)
def test_ids_are_text(value, name):
    assert decode_event(share(user=value)).user == name


def test_fields_that_a_share_does_not_have_are_ignored_whatever_their_type():
    assert decode_event(share(text={"a": [1]}, probability="x", followee=[], type=None)) == Share(
        "u", "c", 10**6
    )


def test_a_follower_may_be_called_user():
    assert decode_event(share(type="follow", followee=5)) == Follow("u", "5", 10**6)


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (None, "null value"),
        (b"", "empty"),
        (b"[1]", "JSON object"),
        (b'{"user": "\xff", "claim": "c", "time": 1}', "UTF-8"),
        (b'{"user": "u", "claim": "c", "time": 1, "x": "\xff"}', "UTF-8"),
        (share(user="\ud800"), "not JSON"),
        (share(time=float("nan")), "NaN"),
        (share(time=None), "time"),
        (share(time=True), "time"),
        (share(time=-5), "1970"),
        (share(user=True), "user"),
        (share(user=1.5), "user"),
        (share(user=1.2e18), "user"),
        (share(user=""), "empty"),
        (share(claim="c" * (MAX_ID_LENGTH + 1)), "limit"),
        (share(type="like"), "unknown type"),
        (share(type=[]), "unknown type"),
        (share(type="follow", followee="v", probability=2), "probability"),
        (share(type="follow", followee="v", follower="w"), "differ"),
        (share(type="prebunk"), "no title"),
        (share(type="prebunk", text="x" * 70_000), "limit"),
        (share(pad="x" * MAX_MESSAGE_BYTES), "size limit"),
        (b"[" * 100_000, "nesting limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_with_its_cause(raw, cause):
    with pytest.raises(InputError, match=cause):
        decode_event(raw)


def test_nesting_is_limited_exactly_and_brackets_in_text_do_not_count():
    def nested(levels):
        return b'{"user":1,"claim":1,"time":1,"":' + b"[" * levels + b"]" * levels + b"}"

    assert decode_event(nested(MAX_NESTING - 1)).user == "1"
    assert decode_event(share(text='"[' * 500)).user == "u"
    with pytest.raises(InputError, match="nesting"):
        decode_event(nested(MAX_NESTING))


_values = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)
_times = st.from_regex(
    r"\A(19|20)[67]\d-0\d-[0-3]\d[T ][0-2]\d:00:[056]0(\.[059]{1,9})?(Z|[+-]0[0-9]:?30)?\Z"
)


@seeded
@given(st.just("u") | _values, _values | _times | st.integers(0, 10**19))
def test_the_fast_path_agrees_with_the_general_one(user, time):
    def outcome(decode):
        try:
            return decode(share(user=user, time=time))
        except InputError:
            return None

    assert outcome(decode_event) == outcome(lambda raw: parse_event(decode_json(raw)))


def as_rows(starts):
    """Each tuple has a row's first fields."""
    return np.array([(*start, *[0] * (len(ROW) - len(start))) for start in starts], ROW)


def test_deliveries_carry_the_fields_of_their_reason():
    rows = as_rows(
        [(0, 0, 0, 0, 1, 0, 0, 0), (1, 1, 1, 1, 0, 0, 0, 1), (6 * 10**7, 1, 0, 2, 0, 0.3, 12 * 10**7, 0)]
    )
    subjects = [Subject("c", 0, None), Subject("d", 0, Content(title="Title"))]
    deliveries = Deliveries(IdTable(texts(["é", "b"])), subjects, rows)
    records = list(encode_deliveries(deliveries))
    assert records == [(delivery.user.encode(), encode_delivery(delivery)) for delivery in deliveries]
    exposed, early, scheduled = (json.loads(value) for _, value in records)
    del exposed["id"]
    assert exposed == {
        "user": "é",
        "claim": "c",
        "time": "1970-01-01T00:00:00Z",
        "reason": "exposed",
        "followee": "b",
    }
    assert (early["content"], early["time"]) == ({"title": "Title"}, "1970-01-01T00:00:00.000001Z")
    assert (scheduled["risk"], scheduled["expected_exposure"]) == (0.3, "1970-01-01T00:02:00Z")


_any_text = st.text(min_size=1) | st.text('a"\\\n\x00\x7f\u2028é😀', min_size=1)
_instants = st.integers(0, END_OF_TIME) | st.integers(0, 10**9).map(lambda seconds: seconds * 10**6)
_places, _risks = st.integers(0, 2), st.floats(0, 1, width=32)


@seeded
@given(
    st.lists(_any_text, min_size=3, max_size=3, unique=True),
    st.lists(st.builds(Subject, _any_text, _instants, st.none() | st.builds(Content, _any_text)), min_size=3),
    st.lists(st.tuples(_instants, *[_places] * 3, st.integers(-3, 2), _risks, _instants, st.booleans())),
)
def test_deliveries_spelled_by_the_column_are_as_if_encoded_one_by_one(users, subjects, rows):
    deliveries = Deliveries(IdTable(texts(users)), subjects, as_rows(rows))
    assert list(encode_deliveries(deliveries)) == [(d.user.encode(), encode_delivery(d)) for d in deliveries]
    for delivery, (_, user, subject, *_) in zip(deliveries, rows, strict=True):
        (claim, born, _), user = subjects[subject], users[user]
        assert (
            delivery.id == blake2b(f"{born}:{len(user)}:{user}{claim}".encode(), digest_size=12).hexdigest()
        )


def test_a_dead_letter_keeps_the_bytes_and_fits_a_record():
    def letter(raw):
        return json.loads(encode_dead_letter(raw, "why", "shares", 2, 5))

    assert letter(None) == {"cause": "why", "topic": "shares", "partition": 2, "offset": 5, "size": 0}
    assert letter(b"text")["value"] == "text"
    assert base64.b64decode(letter(b"\xff")["value_base64"]) == b"\xff"
    assert letter("€".encode() * 10**6)["value"].startswith("€")
    assert len(encode_dead_letter(b"\x01" * 10**7, "why", "shares", 0, 0)) < 10**6
