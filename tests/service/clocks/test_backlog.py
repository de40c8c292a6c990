"""On the wall clock, whatever stops a delivery holds however long the backlog, and however much is owed."""

import json
from contextlib import closing
from dataclasses import replace

import networkx as nx
import pytest

from scheduler.core.events import (
    ALL_CLAIMS,
    Content,
    Erase,
    Guard,
    Pause,
    Prebunk,
    Resume,
    Retract,
    Share,
    Unguard,
)
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR
from scheduler.formats.messages.codec import encode_event
from scheduler.service.clocks.base import now
from tests.core.worlds import START, World
from tests.raw_kafka import raw_producer
from tests.service.hosting import await_output, hosted, output_of, pairs, produce, stop_while_owing, wired
from tests.service.stored import stored_progress

pytestmark = pytest.mark.kafka

FANS = [f"fan {number}" for number in range(15_000)]
STAR = World(nx.DiGraph((fan, "star") for fan in FANS), None, [], Settings())
#: Ben and Cy follow Ana.
THREE = World(nx.DiGraph([("ben", "ana"), ("cy", "ana")]), None, [], Settings())
FILLER = [Share("nobody", "filler", START)] * 10_000


class Group:
    def __init__(self, kafka, unique):
        self.topology, self.written = wired(kafka.address, unique, clock="wall"), 0

    def write(self, *events):
        produce(self.topology, [(0, event) for event in events])
        self.written += len(events)

    def serve(self, world, *events):
        """Write the events, and then run a daemon until it has nothing left to do. Returns all deliveries."""
        self.write(*events)
        with hosted(world, self.topology) as self.host:
            self.wait(world)
        return [json.loads(value) for value in output_of(self.topology)]

    def wait(self, world):
        self.host.until(lambda: stored_progress(self.topology, world.settings, 0) == ({0: self.written}, 0))


@pytest.fixture
def group(kafka, unique):
    return Group(kafka, unique)


def brief(deliveries):
    return sorted((d["user"], d["claim"], d.get("followee"), d.get("interrupt", True)) for d in deliveries)


def test_stops_at_the_end_of_a_long_backlog_hold_though_the_queue_is_full(group, client):
    shares = Share("ana", "x", START), Share("ana", "true", START), Share("ana", "paused", START)
    stops = Unguard("ben", START), Retract("true", START), Pause("paused", START), Erase("ana", START)
    world = THREE.with_limits(max_owed=1, low_priority_fan_out=1)
    assert brief(group.serve(world, *shares, *FILLER, *stops)) == [("cy", "x", None, True)]


def test_a_stop_that_the_backlog_also_ends_costs_no_prebunk(group):
    stops = Unguard("ben", START), Pause(ALL_CLAIMS, START), Resume(ALL_CLAIMS, START), Guard("ben", START)
    sent = group.serve(THREE, Share("ana", "x", START), *FILLER, *stops)
    assert sorted(delivery["user"] for delivery in sent) == ["ben", "cy"]


def test_a_resume_in_the_backlog_sends_nothing_if_a_pause_follows_it(group):
    switches = Pause("x", START), Share("ana", "x", START), Resume("x", START), *FILLER, Pause("x", START)
    assert group.serve(THREE, *switches) == []
    assert brief(group.serve(THREE, Resume("x", START))) == [
        ("ben", "x", "ana", False),
        ("cy", "x", "ana", False),
    ]


def test_a_retried_guard_undoes_no_opt_out_and_is_logged_and_counted(group, caplog):
    events = Unguard("ben", START + 10 * DAY), Guard("ben", START), Share("ana", "x", START)
    assert [delivery["user"] for delivery in group.serve(THREE, *events)] == ["cy"]
    assert group.host.metric("ignored_guards_total") == 1
    assert "1 guard events were ignored, the first at offset 1 of input partition 0" in caplog.text


def test_what_is_owed_goes_only_to_the_users_whom_the_new_file_lists(group):
    group.write(Share("star", "x", START))
    stop_while_owing(STAR, group.topology)
    before = pairs(output_of(group.topology))
    listed = min({(fan, "x") for fan in FANS} - set(before))
    group.serve(replace(STAR, guarded=[listed[0]]), FILLER[0])
    assert sorted(pairs(output_of(group.topology))) == sorted([*before, listed])


def test_a_pause_holds_what_is_owed_and_the_resume_sends_it_once_and_silently(group):
    group.write(Share("star", "x", START))
    stop_while_owing(STAR, group.topology)
    before = len(output_of(group.topology))
    assert len(group.serve(STAR, Pause(ALL_CLAIMS, START))) == before < len(FANS) / 2
    assert len(group.serve(STAR, FILLER[0])) == before
    sent = group.serve(STAR, Resume(ALL_CLAIMS, START))
    assert sorted(delivery["user"] for delivery in sent) == sorted(FANS)
    assert sum(delivery.get("interrupt", True) for delivery in sent) == before


def test_after_downtime_old_exposures_leave_the_daily_cap_to_the_fresh_one(group):
    world, at = THREE.with_settings(daily_cap=2, stale_after=HOUR), now()
    shares = [Share("ana", f"{hours} h ago", at - hours * HOUR) for hours in (5, 4, 3, 0)]
    sent = group.serve(world, *shares, Share("ana", "reported late", at, posted=at - DAY))
    assert (len(sent), {d["claim"] for d in sent if d.get("interrupt", True)}) == (10, {"0 h ago"})


def test_a_backlog_with_a_pause_and_a_correction_sends_only_the_corrected_words(group):
    wrong, right = (Prebunk("x", Content(title), START) for title in ("Wrong", "Right"))
    events = wrong, Share("ana", "x", START), *FILLER, Pause("x", START), right, Resume("x", START)
    sent = group.serve(THREE.with_limits(deliveries_per_commit=1), *events)
    assert [delivery["content"]["title"] for delivery in sent] == ["Right", "Right"]


def test_a_start_waits_for_an_open_transaction_only_if_it_hides_a_stop(kafka, unique, client, caplog):
    topology = wired(kafka.address, unique, partitions=2, clock="wall")
    with closing(raw_producer(topology.cluster, transactional_id=f"other {unique}")) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(topology.input_topic, encode_event(FILLER[0]), partition=1).get()
        produce(topology, [(0, Share("ana", "first", START))])
        with hosted(THREE, topology) as host:
            await_output(host, topology, 2)
        produce(topology, [(0, Share("ana", "second", START)), (1, Unguard("ben", START + 1))])
        with hosted(THREE, topology) as host:
            host.until(lambda: "open transaction" in caplog.text)
            producer.abort_transaction()
            await_output(host, topology, 3)
    assert sorted(pairs(output_of(topology))) == [("ben", "first"), ("cy", "first"), ("cy", "second")]
