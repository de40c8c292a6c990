"""Which posts and reposts are shares, and what a frame that is not as it should be does."""

import json
import random

import pytest

from scheduler.bluesky.names import GENERATOR, POST
from scheduler.bluesky.read.tracker import restated
from tests.bluesky import wire
from tests.bluesky.reading import Reading
from tests.bluesky.running import stored_bytes
from tests.bluesky.wire import LEMONS, MASTS, card, post, quote, repost, uri

REPLY = {"root": {"uri": uri("cal", "1")}, "parent": {"uri": uri("cal", "1")}}


@pytest.fixture
def reading(store):
    return Reading(store)


@pytest.mark.parametrize(
    ("operation", "claims"),
    [
        (post("2", MASTS), ["masts"]),
        (post("2", "http://WWW.rumours.example/masts/?utm_source=x#top"), ["masts"]),
        (post("2", embed=card(MASTS)), ["masts"]),
        (post("2", MASTS, embed=card(MASTS)), ["masts"]),
        (post("2", MASTS, embed=card(LEMONS)), ["lemons", "masts"]),
        (post("2", MASTS, embed=quote(f"at://did:plc:cal/{GENERATOR}/cats")), ["masts"]),
        (post("2", embed=quote(uri("cal", "other"), card(MASTS))), ["masts"]),
        (post("2", f"{MASTS}?page=2"), []),
        (post("2", text=f"See {MASTS}, and ({LEMONS})"), ["lemons", "masts"]),
        (post("2", f"{MASTS}-are-tall", text=f"{MASTS}..."), []),
        (post("2", f"https://web.archive.org/web/2020/{MASTS}"), ["masts"]),
        (post("2", reply=REPLY), []),
        (post("2", MASTS, reply=REPLY), []),
        (post("2", embed=quote(uri("cal", "1"))), []),
        (post("2", MASTS, embed=quote(uri("cal", "other"))), []),
        (post("2", embed=quote(uri("cal", "1"), card(MASTS))), []),
        (post("2", facets=[7, {"features": {"uri": MASTS}}, {"features": [{"uri": 7}]}], embed=[]), []),
        (post("2", "http://[", embed=card(MASTS)), ["masts"]),
    ],
)
def test_a_post_and_a_repost_of_it_share_the_same_claims(reading, operation, claims):
    assert reading.commit("cal", post("1", MASTS)) == ["share cal masts"]
    assert reading.commit("ben", operation) == [f"share ben {claim}" for claim in claims]
    assert reading.commit("ana", repost(uri("ben", "2"))) == [f"share ana {claim}" for claim in claims]


def test_a_share_has_the_frames_time_and_not_the_authors(reading, store):
    reading.tracker.apply([reading.decoder.decode(wire.commit(1, "cal", post("1", MASTS)))])
    event = json.loads(store.value("SELECT value FROM outbox"))
    assert event == {"user": "did:plc:cal", "claim": "masts", "time": wire.TIME}


def test_a_post_is_remembered_for_the_ttl_after_its_last_repost(reading, store):
    reading.commit("cal", post("1", MASTS), time="2025-01-01T00:00:00Z")
    for day, events in [("01-30", 1), ("02-28", 1), ("04-01", 0)]:
        assert len(reading.commit("ben", repost(uri("cal", "1")), time=f"2025-{day}T00:00:00Z")) == events
    assert store.column("SELECT * FROM posts") == []


def test_a_frame_dated_far_ahead_makes_nothing_expire(reading):
    reading.commit("cal", post("1", MASTS), time=None)
    reading.commit("dee", post("1"), time="2900-01-01T00:00:00Z")
    assert reading.commit("ben", repost(uri("cal", "1")), time=None) == ["share ben masts"]


def test_a_deleted_post_is_forgotten(reading):
    reading.commit("cal", post("1", MASTS))
    reading.commit("cal", wire.delete(POST, "1"))
    assert reading.commit("ben", repost(uri("cal", "1"))) == []


def test_a_claim_that_is_retracted_or_unlisted_is_not_shared(reading, store):
    reading.commit("cal", post("1", MASTS, embed=card(LEMONS)))
    store.list_claims(["masts", "lemons"])
    store.list_claims(["masts"])
    store.retract("masts")
    assert reading.commit("ben", repost(uri("cal", "1"))) == []


def test_nothing_that_names_a_stranger_is_kept(reading, store):
    reading.commit("stranger", post("1", MASTS), wire.follow("other"), wire.like(subject=uri("other", "1")))
    reading.commit("other", repost(uri("stranger", "1")))
    store.scrub()
    assert b"did:plc" not in stored_bytes(store.path)


def test_shares_are_restated_only_if_they_are_kept(store):
    reading = Reading(store, keep_shares=True)
    reading.commit("ana", wire.like(), wire.follow("ben"))
    reading.commit("ben", post("1", MASTS), post("2", MASTS))
    store.retract("lemons")
    assert [type(event).__name__ for event in restated(store)] == ["Retract", "Guard", "Follow", "Share"]
    Reading(store)
    assert [type(event).__name__ for event in restated(store)] == ["Retract", "Guard", "Follow"]


def test_a_missing_record_spares_the_rest_of_its_commit(reading):
    whole = wire.libipld.decode_dag_cbor_multi(wire.commit(7, "cal", post("1", MASTS), post("2", LEMONS)))[1]
    whole["ops"][0]["cid"] = wire.cid(b"elsewhere")
    damaged = wire.frame("#commit", **whole)
    assert reading.decoder.decode(damaged).fault == "a record is missing from it"
    assert (reading.take(damaged), reading.tracker.cursor) == (["share cal lemons"], 7)


@pytest.mark.parametrize(
    "frame",
    [
        b"",
        b"not CBOR",
        b"\x81" * 100_000,
        b"\x01\x02",
        wire.frame("#commit", seq=3),
        wire.commit(3, "cal", post("1", MASTS))[:-9],
        wire.commit(3, "cal", post("1", MASTS), blocks=b"\xff" * 9),
        wire.commit(3, "cal", post("1", MASTS), ops=[None]),
        wire.commit(3, "cal", post("1", MASTS), repo="did:plc:" + "a" * 2000),
    ],
    ids=range(9),
)
def test_an_unreadable_frame_is_named_as_such_and_does_nothing(reading, frame):
    assert reading.decoder.decode(frame).fault
    assert reading.take(frame) == []


def test_a_frame_of_a_kind_that_we_do_not_know_only_moves_the_cursor(reading):
    frame = wire.frame("#novel", seq=9)
    assert (reading.decoder.decode(frame).fault, reading.take(frame), reading.tracker.cursor) == (None, [], 9)


def test_no_damage_to_a_frame_stops_the_reading(reading):
    chance = random.Random(1)
    operations = (
        wire.like(),
        wire.follow("ben"),
        post("1", MASTS, embed=card(LEMONS)),
        repost(uri("ana", "1")),
    )
    whole, faults = wire.commit(1, "ana", *operations), 0
    for _ in range(4000):
        damaged = bytearray(whole)
        for _ in range(chance.randint(1, 3)):
            damaged[chance.randrange(len(whole))] = chance.randrange(256)
        frame = reading.decoder.decode(bytes(damaged))
        reading.tracker.apply([frame])
        faults += bool(frame.fault)
    assert 1000 < faults < 4000
    reading.sent()
    assert reading.commit("cal", post("1", MASTS)) == ["share cal masts"]
