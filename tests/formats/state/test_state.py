"""The stored form of a shard's state."""

import base64
import random
from pathlib import Path

import msgspec
import pytest

from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.errors import InputError
from scheduler.core.events import Content, Follow, Guard, Prebunk, Retract, Share, Unfollow, Unguard, in_steps
from scheduler.core.network.live_graph import UNCERTAIN
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, MINUTE
from scheduler.formats.state.checkpoints import Cursor, ShardCheckpoint
from scheduler.formats.state.pieces import (
    VERSION,
    Identity,
    Piece,
    decode_checkpoints,
    decode_piece,
    encode_checkpoint,
    encode_piece,
)
from scheduler.formats.time_zones import with_local_time
from tests.core.worlds import START, flat, night_world, random_world

IDENTITY = Identity(shards=1, tick=MINUTE, clock="event", input_topic="shares")
SAMPLES = Path(__file__).with_name("samples")


def sample_engine(settings=None):
    """Five users follow `hub`."""
    fans = ["007", "7", "åsa", "gone", "quiet"]
    graph = LoadedGraph.from_columns(texts(fans), texts(["hub"] * len(fans)))
    return Engine(graph, settings or Settings(policy="delayed"), incremental=True)


def sample_records():
    """A snapshot and a difference, as this version writes them. They are what a new sample is made from."""
    engine, records = sample_engine(), []
    snapshot = [
        Prebunk("5g", Content(title="Masts are safe", language="en"), START),
        Unguard("quiet", START),
        Unfollow("gone", "hub", START),
        Share("hub", "5g", START + 1),
    ]
    difference = [
        Follow("new", "7", START + 2, 0.25),
        Guard("new", START + 2),
        Retract("true after all", START + 3),
        Share("stranger", "moon", START + MINUTE + 1),
    ]
    for full, events, cursor, owed in (
        (True, snapshot, Cursor(4, START + 1), 3),
        (False, difference, Cursor(9, START + MINUTE + 1, START, "open"), 1),
    ):
        queued = list(event_time.feed(engine, events))
        data = encode_checkpoint(ShardCheckpoint(engine.state.checkpoint(full), {2: cursor}, queued, owed))
        records.append(encode_piece(Piece(VERSION, IDENTITY, 0, True, data)))
    return records


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_the_stored_sample_of_every_version_is_restored(version):
    """A sample is never written again: a new version adds a file, with one record a line in Base64."""
    pieces = [
        decode_piece(base64.b64decode(line)) for line in (SAMPLES / f"{version}.txt").read_text().split()
    ]
    assert [piece.identity for piece in pieces] == [IDENTITY, IDENTITY]
    checkpoints = list(decode_checkpoints((piece.version, piece.data) for piece in pieces))
    snapshot, difference = checkpoints[0], checkpoints[-1]
    assert difference.cursors == {2: Cursor(9, START + MINUTE + 1, START, "open")}
    assert (snapshot.owed, difference.owed) == (3, 1)
    assert [(d.user, d.claim, d.time, d.followee, d.content.title) for d in flat(snapshot.queued)] == [
        (user, "5g", START + 1, "hub", "Masts are safe") for user in ("007", "7", "åsa")
    ]

    engine = sample_engine()
    assert not len(engine.state.restore(checkpoint.state for checkpoint in checkpoints))
    assert (engine.clock, engine.state.checkpoint(begin_snapshot=True).closed_tick) == (
        START + MINUTE + 1,
        START // MINUTE + 1,
    )
    assert engine.view.explain("007").last_delivery == START + 1
    later = START + 2 * MINUTE
    events = [
        Follow("007", "stranger", later),
        Share("hub", "5g", later),
        Share("hub", "true after all", later),
        Share("7", "5g", later),
        Share("hub", "fresh", later),
    ]
    assert [(d.user, d.claim, d.content is not None) for d in flat(event_time.run(engine, events))] == [
        ("007", "moon", False),
        ("new", "5g", True),
        *((user, "fresh", False) for user in ("007", "7", "åsa")),
    ]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("late_by", "expected"), [(-1, []), (0, ["quiet"])])
def test_a_migrated_opt_out_is_dated_at_the_time_that_its_state_had_reached(version, late_by, expected):
    pieces = map(decode_piece, map(base64.b64decode, (SAMPLES / f"{version}.txt").read_text().split()))
    migrated, engine = sample_engine(), sample_engine()
    migrated.state.restore(each.state for each in decode_checkpoints((p.version, p.data) for p in pieces))
    reached = migrated.clock
    flat(event_time.run(migrated, [Share("stranger", "moon", reached + HOUR)]))
    [snapshot] = migrated.state.snapshot()
    keys, choices, *_ = snapshot.profiles.choices
    assert snapshot.ids.take(keys[choices == UNCERTAIN]).to_pylist() == ["quiet"]
    assert "hub" in snapshot.ids.take(snapshot.added["uncertain"].keys).to_pylist()
    engine.state.restore([snapshot])
    assert [d.user for d in flat(event_time.run(engine, [Guard("quiet", reached + late_by)]))] == expected


NOON = 20_000 * DAY + 12 * HOUR
BY_DAY = with_local_time(Settings(policy="delayed", daily_cap=1), "22:00-08:00", "UTC")


def local_time_record():
    """What `2-local-time.txt` was made from. It has the fields that only quiet hours and caps bring."""
    engine = sample_engine(BY_DAY)
    queued = list(event_time.run(engine, [Guard("åsa", NOON, "Pacific/Auckland"), Share("hub", "5g", NOON)]))
    data = encode_checkpoint(ShardCheckpoint(engine.state.checkpoint(begin_snapshot=True), {}, queued, 5))
    return encode_piece(Piece(VERSION, IDENTITY, 0, True, data))


@pytest.mark.parametrize("stored", [True, False], ids=["the sample", "as written now"])
def test_zones_counts_and_silent_deliveries_are_restored(stored):
    record = base64.b64decode((SAMPLES / "2-local-time.txt").read_text()) if stored else local_time_record()
    piece, engine = decode_piece(record), sample_engine(BY_DAY)
    [checkpoint] = decode_checkpoints([(piece.version, piece.data)])
    assert [d.user for d in flat(checkpoint.queued) if not d.interrupt] == ["åsa"]
    engine.state.restore([checkpoint.state])
    for hours, expected in ((1, []), (8, ["åsa"])):
        deliveries = flat(event_time.run(engine, [Share("hub", f"x{hours}", NOON + hours * HOUR)]))
        assert (len(deliveries), [d.user for d in deliveries if d.interrupt]) == (5, expected)


@pytest.mark.parametrize("seed", range(28))
def test_an_engine_restored_from_bytes_goes_on_as_if_it_had_not_stopped(seed):
    world = (random_world if seed < 20 else night_world)(seed)
    engine, stored, delivered = world.engine(incremental=True), [], []
    for number, batch in enumerate(in_steps(world.events[: len(world.events) // 2])):
        parts = list(event_time.feed(engine, [batch]))
        stored.append(encode_checkpoint(ShardCheckpoint(engine.state.checkpoint(number == 0), {}, parts, 0)))
    checkpoints = list(decode_checkpoints((VERSION, data) for data in stored))
    for checkpoint in checkpoints:
        delivered += flat(checkpoint.queued)
    engine = world.engine()
    engine.state.restore(checkpoint.state for checkpoint in checkpoints)
    delivered += flat(event_time.run(engine, in_steps(world.events[len(world.events) // 2 :])))
    assert delivered == world.deliveries()


def test_a_later_version_is_refused_with_the_remedy():
    with pytest.raises(InputError, match=f"format {VERSION + 1}.*Run the release that wrote it"):
        decode_piece(msgspec.msgpack.encode({"version": VERSION + 1, "something": "else"}))


def test_foreign_or_damaged_bytes_are_refused():
    with pytest.raises(InputError, match="not our state"):
        decode_piece(b'{"user": "u1"}')
    data = bytearray(decode_piece(sample_records()[0]).data)
    data[len(data) // 2] ^= 1
    with pytest.raises(InputError, match="not our state"):
        list(decode_checkpoints([(VERSION, bytes(data))]))


def test_long_ids_are_stored_once_and_no_checkpoint_grows_with_the_state():
    """Spelled out for each claim, these ids would be over 2 GiB."""
    rng = random.Random(0)
    fans = [rng.randbytes(500).hex() for _ in range(2_000)]
    graph = LoadedGraph.from_columns(texts(fans), texts(["star"] * len(fans)))
    engine, restored = (Engine(graph, Settings(policy="delayed")) for _ in range(2))
    shares = [Share("star", f"claim {number}", START) for number in range(1_100)]
    assert sum(map(len, event_time.run(engine, shares))) == 2_200_000
    stored = [encode_checkpoint(ShardCheckpoint(state, {}, [], 0)) for state in engine.state.snapshot()]
    assert sum(map(len, stored)) < 1_300_000
    assert len(stored) > 20
    checkpoints = decode_checkpoints((VERSION, data) for data in stored)
    assert not len(restored.state.restore(checkpoint.state for checkpoint in checkpoints))
    assert not flat(event_time.run(restored, shares[::100]))
