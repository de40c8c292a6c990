"""Changing the number of shards, on a real broker."""

import math
from contextlib import closing
from dataclasses import replace
from itertools import count, pairwise

import networkx as nx
import pytest

from scheduler.core.errors import InputError
from scheduler.core.events import Follow, Guard, Share
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR
from scheduler.formats.time_zones import with_local_time
from scheduler.service import staging
from scheduler.service.reshard import reshard
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import ensure_topic
from scheduler.transport.kafka.membership import Membership
from scheduler.transport.kafka.writer import KafkaWriter
from tests.core.worlds import START, World, chain
from tests.service.hosting import (
    Hosted,
    await_output,
    difference,
    hosted,
    output_of,
    produce,
    publish,
    read_topic,
    replayed,
    stop_while_owing,
    wired,
)
from tests.service.operating import command
from tests.service.traffic import busy_world

pytestmark = [pytest.mark.kafka, pytest.mark.slow, pytest.mark.usefixtures("client")]


def resharded(topology, shards):
    reshard(topology.cluster, topology.group, shards)
    assert ensure_topic(topology.cluster, topology.state_topic).partitions == shards
    return replace(topology, shards=shards)


def split(events, count):
    """Into runs that part no two events with the same time."""
    times = sorted({event.time for event in events})
    bounds = [*times[:: len(times) // count][:count], math.inf]
    return [[event for event in events if start <= event.time < stop] for start, stop in pairwise(bounds)]


def serve(world, topology, count, only=None):
    """Until each shard, or `only` some, has applied `count` more events. The others never start."""
    shards, poll = frozenset(range(topology.shards) if only is None else only), Membership.poll
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Membership, "poll", lambda *arguments: (given := poll(*arguments)) and given & shards)
        with hosted(world, topology) as host:
            host.until(lambda: host.metric("shard_owned") == len(shards))
            host.until(lambda: host.metric("events_total") >= count * len(shards))


def finish(world, topology, expected):
    with hosted(world, topology) as host:
        await_output(host, topology, len(expected))
        host.until(lambda: host.metric("shard_owned") == topology.shards and not host.metric("consumer_lag"))
    assert difference(expected, output_of(topology)) == ([], [])


def test_from_one_shard_to_four_to_two_equals_the_replay_though_the_shards_stop_at_different_points(
    kafka, unique
):
    world, topology = busy_world(11), wired(kafka.address, unique, partitions=2)
    first, second, third, fourth = split(world.events, 4)
    publish(topology, first, end=False)
    serve(world, topology, len(first))

    topology = resharded(topology, 4)
    publish(topology, second, end=False)
    serve(world, topology, len(second), only=[0, 1, 2])
    produce(topology, [(0, b"not an event")])
    publish(topology, third, end=False)
    serve(world, topology, len(third), only=[2])

    topology = resharded(topology, 2)
    publish(topology, fourth)
    finish(world, topology, replayed(world))
    assert len(read_topic(topology.cluster, topology.dead_letter_topic)) == 1


def test_on_the_wall_clock_each_exposure_gets_one_prebunk_through_two_changes_with_no_start_between(
    kafka, unique
):
    world = busy_world(12, steps=200, policy="delayed", claim_ttl=DAY)
    world = replace(world, events=[event for event in world.events if isinstance(event, Share | Follow)])
    topology = wired(kafka.address, unique, clock="wall", shards=3)
    first, second, third = split(world.events, 3)
    publish(topology, first)
    serve(world, topology, len(first), only=[0, 1])
    publish(topology, second)
    serve(world, topology, len(second), only=[1])
    topology = resharded(resharded(topology, 4), 2)
    publish(topology, third)
    finish(world, topology, replayed(world))


def test_time_zones_and_the_days_counts_go_with_their_users(kafka, unique):
    fans, noon = [f"fan {number}" for number in range(30)], 20_000 * DAY + 12 * HOUR
    settings = with_local_time(Settings(daily_cap=2), "22:00-08:00", "UTC")
    moves = [Guard(fan, noon, "Pacific/Auckland") for fan in sorted(fans[:10])]
    shares = [Share("star", f"x{hour}", noon + hour * HOUR) for hour in (1, 2, 3, 8)]
    world = World(nx.DiGraph((fan, "star") for fan in fans), None, moves + shares, settings)
    # Those in Auckland sleep through all but the last share, and the others' cap is used up by the first two.
    assert [d.interrupt for d in world.deliveries() if d.user == fans[0]] == [False, False, False, True]
    assert [d.interrupt for d in world.deliveries() if d.user == fans[-1]] == [True, True, False, False]

    topology = wired(kafka.address, unique, shards=2)
    publish(topology, world.events[:-3], end=False)
    serve(world, topology, len(world.events) - 3)
    topology = resharded(topology, 3)
    publish(topology, shares[1:2], end=False)
    serve(world, topology, 1)
    publish(topology, shares[2:])
    finish(world, topology, replayed(world))


class Crash(BaseException):
    pass


def test_it_can_be_run_again_after_a_crash_at_any_step_and_no_daemon_starts_meanwhile(
    kafka, unique, monkeypatch
):
    world, topology = busy_world(13, steps=150), wired(kafka.address, unique, shards=2)
    first, second = split(world.events, 2)
    publish(topology, first, end=False)
    serve(world, topology, len(first))

    with topology.cluster.client.admin() as admin, closing(topology.cluster.client.producer()) as producer:
        created, deleted = (staging, "ensure_topic"), (type(admin), "delete_topic")
        written = type(producer), "confirm"

    def crashing(owner, name, call, shards):
        """Just after that call to Kafka."""
        step, calls = getattr(owner, name), count(1)

        def doomed(*arguments):
            result = step(*arguments)
            if next(calls) == call:
                raise Crash
            return result

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, doomed)
            with pytest.raises(Crash):
                reshard(topology.cluster, topology.group, shards)

    # The staging topic is created, filled and marked complete. The state topic is deleted, created, filled.
    for step, call in ((created, 1), (written, 1), (written, 2), (deleted, 1), (created, 1), (written, 2)):
        crashing(*step, call, 3)
        with pytest.raises(InputError, match=r"being changed to 3 shards.*reshard again"):
            Hosted(world, topology).join()
    topology = resharded(resharded(topology, 3), 3)

    # The first start is cut short too, half way through storing what it has taken in.
    commit, commits = KafkaWriter.commit, count(1)

    def failing(*arguments):
        commit(*arguments)
        if next(commits) == 2:
            raise ClusterError("cut short")

    world = world.with_limits(snapshot_rows=60)
    monkeypatch.setattr(KafkaWriter, "commit", failing)
    publish(topology, second)
    finish(world, topology, replayed(world))


def test_deliveries_that_were_owed_go_to_the_shard_of_their_user(kafka, unique):
    follows = nx.DiGraph([(f"fan {number}", "star") for number in range(12_000)])
    world = World(follows, None, [Share("star", "x", START)], Settings(policy="delayed"))
    topology = wired(kafka.address, unique, clock="wall")
    publish(topology, world.events)
    assert stop_while_owing(world, topology).metric("deliveries_total") < 12_000
    finish(world, resharded(topology, 2), replayed(world))


def test_the_command_refuses_a_group_that_runs_or_does_not_exist(kafka, unique, client):
    topology, arguments = (
        wired(kafka.address, unique),
        ("--bootstrap-servers", kafka.address, "--group", unique, "--kafka-client", client),
    )
    status, _, errors = command("reshard", *arguments, "--shards", 2)
    assert (status, "has no state" in errors) == (2, True)
    with hosted(World(chain("a", "b"), None, [], Settings()), topology) as host:
        host.until_ready()
        status, _, errors = command("reshard", *arguments, "--shards", 2)
    assert (status, "is running" in errors) == (2, True)
    assert command("reshard", *arguments, "--shards", 2)[:2] == (
        0,
        f"The group {unique} has 2 shards. Start it with --shards 2.\n",
    )
