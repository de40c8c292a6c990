"""The whole daemon between two pipes."""

import codecs
import io
import json
import os
from contextlib import contextmanager
from dataclasses import replace

import pytest

from scheduler.core.events import Erase, Follow, Guard, Pause, Resume, Retract, Share, Unguard
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, SECOND
from scheduler.formats.messages.codec import encode_event
from scheduler.service.clocks.base import now
from scheduler.service.topology import Topology
from tests.core.worlds import START, TICK, World, chain, random_world
from tests.service.hosting import Hosted, difference, hosted, pairs, replayed, through_pipe
from tests.service.traffic import busy_world

YEAR = 365 * DAY


@contextmanager
def live(world, clock):
    """A daemon whose input stays open, a function that sends an event, and one that reads the output."""
    reading, writing = os.pipe()
    output = io.BytesIO()
    with (
        os.fdopen(reading, "rb") as source,
        os.fdopen(writing, "wb", buffering=0) as feed,
        hosted(world, Topology(clock, SECOND // 10, input=source, output=output)) as host,
    ):
        yield (
            host,
            lambda event: feed.write(encode_event(event) + b"\n"),
            lambda: output.getvalue().splitlines(),
        )


@pytest.mark.parametrize("seed", range(12))
def test_the_event_clock_delivers_what_a_replay_does(seed):
    world = random_world(seed, policy=("equidistant", "early", "leveled")[seed % 3])
    assert through_pipe(world)[1] == replayed(world)


def test_a_stream_of_many_polls_equals_its_replay():
    world = busy_world(1, steps=2_000)
    assert through_pipe(world)[1] == replayed(world)


def test_equal_times_go_in_the_order_of_user_and_claim_across_polls():
    users = [f"u{number:04}" for number in range(2_500)]
    world = World(chain(*users), None, [Share(user, "c", START) for user in users], Settings())
    _, output = through_pipe(world, [encode_event(event) for event in reversed(world.events)])
    assert output == replayed(world)
    assert len(output) == len(users) - 1


@pytest.mark.parametrize("start", [START - 5 * YEAR, START + 70 * YEAR])
def test_honest_gaps_of_years_change_nothing_in_the_past_or_the_future(start):
    world = busy_world(2, steps=150)
    gaps = [0, 1, 3, 4, 9]
    shift = [
        start - START + gaps[min((event.time - START) // (2 * TICK), 4)] * YEAR for event in world.events
    ]
    events = [replace(event, time=event.time + by) for event, by in zip(world.events, shift, strict=True)]
    world = replace(world, events=[*events, Share("u1", "last", events[-1].time + YEAR)])
    assert through_pipe(world)[1] == replayed(world)


@pytest.mark.parametrize(("place", "ahead", "copies"), [(0, 80, 1), (90, 80, 1), (90, 80, 30), (90, 0.1, 1)])
def test_an_event_dated_far_ahead_is_applied_and_does_not_move_the_clock(place, ahead, copies, caplog):
    world = busy_world(3, steps=100)
    world.follows.add_edge("fan", "prophet", p=0.1)
    lines = [encode_event(event) for event in world.events]
    lines[place:place] = [encode_event(Share("prophet", "tomorrow", START + int(ahead * YEAR)))] * copies
    host, output = through_pipe(world, lines)
    lost, extra = difference(replayed(world), output)
    assert (lost, pairs(extra)) == ([], [("fan", "tomorrow")])
    assert host.metric("future_events_total") == copies
    assert f"offset {place} " in caplog.text


def test_a_misdated_event_that_is_retried_before_a_silence_does_not_move_the_clock():
    world = World(chain("a", "b"), None, [], Settings())
    with live(world, "event") as (host, send, output):
        for event in (Share("a", "x", START), *[Share("z", "y", START + 900 * YEAR)] * 2):
            send(event)
        host.until(lambda: host.metric("future_events_total") == 2)
        send(Share("a", "x", START + 5))
    assert pairs(output()) == [("b", "x")]


def test_a_first_event_in_the_future_waits_for_a_second_and_says_so(caplog):
    events = [Share("a", claim, START + 70 * YEAR) for claim in "xy"]
    world = World(chain("a", "b"), None, events, Settings())
    with live(world, "event") as (host, send, output):
        send(events[0])
        host.until(lambda: "is dated in the future" in caplog.text)
        send(events[1])
        host.until(lambda: len(output()) == 2)
    assert output() == replayed(world)


def test_one_late_event_does_not_make_a_real_gap_look_misdated():
    events = [Share("a", "x", START - DAY), Share("a", "y", START), Share("a", "z", START - DAY)]
    host, _ = through_pipe(World(chain("a", "b"), None, events, Settings()))
    assert (host.metric("late_events_total"), host.metric("future_events_total")) == (1, 0)


@pytest.mark.parametrize("clock", ["wall", "event"])
@pytest.mark.parametrize(
    "rest",
    [
        [Guard("b", START - 1), Unguard("b", START), Share("a", "x", START + TICK)],
        [Retract("x", START - 1), Share("a", "x", START)],
        [Share("b", "x", START - 1), Share("a", "x", START)],
    ],
)
def test_a_late_event_is_not_overtaken_by_the_lines_after_it(clock, rest):
    world = World(chain("a", "b"), None, [Share("z", "w", START), *rest], Settings())
    assert through_pipe(world, [encode_event(event) for event in world.events], clock)[1] == []


def test_a_late_event_is_applied_and_counted():
    events = [Share("x", "new", START + 5 * TICK), Share("a", "old", START - YEAR)]
    host, output = through_pipe(World(chain("a", "b"), None, events, Settings()))
    assert pairs(output) == [("b", "old")]
    assert (host.metric("late_events_total"), host.metric("future_events_total")) == (1, 0)


@pytest.mark.parametrize("clock", ["wall", "event"])
def test_bad_lines_are_logged_with_their_numbers_and_the_rest_goes_on(clock, caplog):
    world = World(chain("a", "b"), None, [], Settings(max_claims=2))
    first, second, third = (encode_event(Share("a", claim, START)) for claim in "xyz")
    lines = [codecs.BOM_UTF8 + first + b"\r", b"", b"{", b"\xff" * 1_000_000, second, third]
    host, output = through_pipe(world, lines, clock)
    assert pairs(output) == [("b", "x"), ("b", "y")]
    assert sorted(text.split()[2] for text in caplog.messages if text.startswith("Skipped")) == [
        "3",
        "4",
        "6",
    ]
    assert host.metric("dead_letters_total") == 3


def test_on_the_wall_clock_scheduled_deliveries_go_out_while_the_input_is_silent():
    world = World(chain("a", "b", "c", p=0.5), None, [], Settings(tick=SECOND // 10, min_risk=0))
    with live(world, "wall") as (host, send, output):
        send(Share("a", "claim", now() + 70 * YEAR))
        host.until(lambda: len(output()) == 2)
        assert host.daemon.explain("c").load > 0
        assert host.daemon.explain("nobody") is None
    exposed, scheduled = map(json.loads, output())
    assert (exposed["user"], exposed["reason"]) == ("b", "exposed")
    assert (scheduled["user"], scheduled["reason"]) == ("c", "scheduled")
    assert scheduled["time"] < exposed["time"], "the share's date moved the clock"


def test_a_pause_in_a_pipe_releases_exposures_and_closes_no_tick():
    world = World(chain("a", "b", "c", p=0.5), None, [Share("a", "x", START + 1)], Settings(min_risk=0))
    with live(world, "event") as (host, send, output):
        send(world.events[0])
        host.until(output)
        assert host.metric("tick_duration_seconds_count") == 0
    assert output() == replayed(world)


def test_on_the_wall_clock_an_erasure_or_a_pause_recalls_what_is_unwritten_though_it_ends_at_once():
    events = [
        *(
            Share("ana", "x", START),
            Erase("ben", START),
            Guard("ben", START),
            Follow("ben", "ana", START + 1),
        ),
        *(Share("ana", "y", START + 2), Pause("y", START + 2), Resume("y", START + 3)),
    ]
    _, output = through_pipe(World(chain("ana", "ben"), None, events, Settings()), clock="wall")
    sent = [(d["claim"], d["time"][-8:], d.get("interrupt", True)) for d in map(json.loads, output)]
    assert sent == [("x", ".000001Z", True), ("y", ".000003Z", False)]


def test_a_shadow_run_marks_every_delivery_and_changes_nothing_else():
    world, output = busy_world(3, steps=40), io.BytesIO()
    lines = io.BytesIO(b"\n".join(map(encode_event, world.events)))
    Hosted(world, Topology(clock="event", input=lines, output=output, shadow=True)).join()
    assert output.getvalue().splitlines() == [line[:-1] + b',"shadow":true}' for line in replayed(world)]


@pytest.mark.parametrize("opt_out", [Unguard, Erase])
def test_retried_guards_do_not_make_the_event_clock_redate_an_opt_out(opt_out):
    guard, later = Guard("ben", START), START + 10 * DAY
    events = [
        guard,
        opt_out("ben", later),
        guard,
        guard,
        Follow("ben", "ana", START),
        Share("ana", "x", later),
    ]
    host, output = through_pipe(World(chain("ana", "ben"), None, events, Settings()))
    assert (output, host.metric("future_events_total"), host.metric("ignored_guards_total")) == ([], 1, 2)


@pytest.mark.parametrize(
    ("message", "sent", "dead"),
    [
        ({"specversion": "1.0", "type": "com.example.unguard", "data": {"user": "ben"}}, 0, 0),
        ({"action": "unguard", "user": "ben"}, 1, 1),
        ({"type": "resume", "link": "https://example.org/a"}, 1, 1),
    ],
)
def test_a_stop_is_never_skipped_as_a_post_without_a_link(message, sent, dead):
    lines = [{"user": "ana", "link": "https://example.org/b"}, message, {"user": "ana", "claim": "x"}]
    world = World(chain("ana", "ben"), None, [], Settings())
    host, output = through_pipe(world, [json.dumps(line).encode() for line in lines], clock="wall")
    assert (len(output), host.metric("dead_letters_total")) == (sent, dead)
