"""The wall clock's promises, on a real broker."""

import json
import random
import time
from collections import Counter
from contextlib import closing
from dataclasses import replace

import networkx as nx
import pytest

from scheduler.core.events import Guard, Retract, Share, Unguard
from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from scheduler.formats.messages.codec import encode_event
from scheduler.service.clocks.base import now
from tests.core.worlds import START, World
from tests.raw_kafka import raw_producer
from tests.service.hosting import (
    await_output,
    difference,
    hosted,
    output_of,
    pairs,
    produce,
    stop_while_owing,
    wired,
)

pytestmark = pytest.mark.kafka

FANS = 15_000


def ids(topology):
    return sorted(json.loads(value)["id"] for value in output_of(topology))


def test_downtime_longer_than_the_ttl_repeats_no_prebunk_of_a_claim_that_was_shared_all_along(kafka, unique):
    follows = nx.DiGraph([("reader", "a"), ("reader", "b"), ("other", "b")])
    world = World(follows, None, [], Settings(policy="delayed", tick=SECOND // 10, claim_ttl=4 * SECOND))
    topology = wired(kafka.address, unique, partitions=2, clock="wall")
    with closing(raw_producer(topology.cluster)) as producer:

        def share(user, claim, partition=0):
            producer.send(
                topology.input_topic, encode_event(Share(user, claim, now())), partition=partition
            ).get()

        with hosted(world, topology) as host:
            host.until_ready()
            share("a", "lapses")
            share("a", "lives")
            host.until(lambda: host.metric("deliveries_total") == 2)
        for step in range(12):
            share("a", "lives", step % 2)
            time.sleep(0.5)
        share("b", "lives")
        share("a", "lapses")
    time.sleep(4.5)
    with hosted(world, topology) as host:
        host.until(lambda: host.metric("events_total") == 14)
        host.until(lambda: host.metric("deliveries_total") and not host.metric("active_claims"))
    assert Counter(pairs(output_of(topology))) == {
        ("reader", "lives"): 1,
        ("other", "lives"): 1,
        ("reader", "lapses"): 2,
    }

    again = replace(topology, group=f"{unique}.again", output_topic=f"{unique}.again.out")
    with hosted(world, again) as host:
        await_output(host, again, 4)
    assert ids(again) == ids(topology)


def test_a_new_group_gives_the_same_ids_however_a_claims_first_shares_fall_on_partitions(kafka, unique):
    follows = nx.DiGraph([(f"fan {number}", f"source {number}") for number in range(4)])
    world, rng = World(follows, None, [], Settings(policy="delayed")), random.Random(0)
    topology = wired(kafka.address, unique, partitions=4, clock="wall")
    with hosted(world, topology) as host, closing(raw_producer(topology.cluster)) as producer:
        host.until_ready()
        for claim in range(30):
            for number in rng.sample(range(4), 4):
                share = Share(f"source {number}", f"claim {claim}", now() - rng.randrange(60 * SECOND))
                producer.send(topology.input_topic, encode_event(share), partition=number)
                if claim % 2:
                    producer.flush()
            producer.flush()
        await_output(host, topology, 120)
    again = replace(topology, group=f"{unique}.again", output_topic=f"{unique}.again.out")
    with hosted(world, again) as host:
        await_output(host, again, 120)
    assert ids(again) == ids(topology)


@pytest.fixture
def fan_out(kafka, unique):
    """A daemon that was stopped with most of a large fan-out owed, and the users whom it had reached."""
    follows = nx.DiGraph([*((f"fan {number}", "star") for number in range(FANS)), ("friend", "quiet")])
    world, topology = (
        World(follows, None, [], Settings(policy="delayed")),
        wired(kafka.address, unique, clock="wall"),
    )
    produce(topology, [(0, Share("star", "x", START))])
    assert stop_while_owing(world, topology).metric("deliveries_total") < FANS / 2
    return world, topology


def test_a_retraction_stops_the_deliveries_that_are_owed(fan_out):
    world, topology = fan_out
    piled_up = [Share("nobody", "z", START)] * 20_000
    produce(topology, [(0, event) for event in (*piled_up, Retract("x", START), Share("quiet", "y", START))])
    with hosted(world, topology) as host:
        host.until(lambda: host.metric("recalled_deliveries_total") and not host.metric("owed_deliveries"))
        host.until(lambda: ("friend", "y") in pairs(output_of(topology)))
    assert host.metric("deliveries_total") == 1
    assert len(output_of(topology)) + host.metric("recalled_deliveries_total") == FANS + 1


def test_an_opt_out_stops_a_delivery_that_is_owed_and_coming_back_makes_it_owed_again(fan_out):
    world, topology = fan_out
    leaver = max(f"fan {number}" for number in range(FANS))
    produce(topology, [(0, Unguard(leaver, START))])
    with hosted(world, topology) as host:
        host.until(lambda: host.metric("recalled_deliveries_total") == 1)
    assert (leaver, "x") not in pairs(output_of(topology))
    produce(topology, [(0, Guard(leaver, START))])
    with hosted(world, topology) as host:
        output = pairs(await_output(host, topology, FANS))
    assert difference([(f"fan {number}", "x") for number in range(FANS)], output) == ([], [])
