"""Topics with a small `max.message.bytes`."""

import json
import random

import networkx as nx
import pytest
from kafka.admin import ConfigResource

from scheduler.core.errors import InputError
from scheduler.core.events import Content, Prebunk, Share
from scheduler.core.settings import Settings
from scheduler.transport.kafka.checkpoint_log import TOPIC_CONFIGS
from scheduler.transport.kafka.cluster import ensure_topic
from tests.core.worlds import START, World, chain
from tests.raw_kafka import raw_admin
from tests.service.check.on_kafka import checked
from tests.service.hosting import Hosted, await_output, hosted, output_of, pairs, produce, read_topic, wired
from tests.service.operating import eventually

pytestmark = pytest.mark.kafka

SMALL = 20_000
PAIR = World(chain("a", "b"), None, [], Settings())


def noise(seed, size):
    """Compression cannot make it much smaller than `size` bytes."""
    return random.Random(seed).randbytes(size).hex()


CROWD = World(nx.DiGraph([(noise(fan, 100), "star", {"p": 0.1}) for fan in range(2)]), None, [], Settings())
SHARES = [Share("star", noise(number, 100), START + number) for number in range(1_000)]


def limit(topology, topic, size):
    with raw_admin(topology.cluster) as admin:
        admin.alter_configs([ConfigResource("topic", topic, {"max.message.bytes": str(size)})])
    assert eventually(lambda: ensure_topic(topology.cluster, topic).configs["max.message.bytes"] == str(size))


def serve_and_restore(topology, before_the_shares):
    with hosted(CROWD, topology) as host:
        host.until_ready()
        before_the_shares()
        produce(topology, [(0, share) for share in SHARES])
        host.until(
            lambda: host.metric("deliveries_total") == 2_000 or host.metric("failed_transactions_total") > 2
        )
        assert host.metric("deliveries_total") == 2_000
    produce(topology, [(0, SHARES[0]), (0, Share("star", "last", START + 1_000))])
    with hosted(CROWD, topology) as host:
        host.until(lambda: host.metric("events_total") == 2)
    assert len(set(delivered := pairs(output_of(topology)))) == len(delivered) == 2_002


def test_state_is_cut_to_fit_its_topic(kafka, unique, tmp_path):
    topology = wired(kafka.address, unique, clock="wall")
    ensure_topic(
        topology.cluster, topology.state_topic, 1, {**TOPIC_CONFIGS, "max.message.bytes": str(SMALL)}
    )
    serve_and_restore(topology, lambda: None)
    assert f"max.message.bytes={SMALL}: state is cut to fit" in checked(topology, tmp_path)


def test_limits_that_are_lowered_under_a_running_daemon_are_kept_to(kafka, unique):
    topology = wired(kafka.address, unique, clock="wall")
    topics = topology.state_topic, topology.output_topic
    serve_and_restore(topology, lambda: [limit(topology, topic, SMALL) for topic in topics])


def test_a_limit_that_is_too_small_is_refused_by_check_and_by_run(kafka, unique, tmp_path):
    topology = wired(kafka.address, unique, clock="wall")
    ensure_topic(topology.cluster, topology.state_topic, 1, {**TOPIC_CONFIGS, "max.message.bytes": "1000"})
    remedy = f"{unique}.state has max.message.bytes=1000: raise it to 16384 or more"
    assert f"error   topic      {remedy}" in checked(topology, tmp_path)
    with pytest.raises(InputError, match=remedy):
        Hosted(PAIR, topology).join()


def test_a_dead_letter_quotes_no_more_than_fits(kafka, unique):
    topology = wired(kafka.address, unique, clock="wall")
    ensure_topic(topology.cluster, topology.dead_letter_topic, 1, {"max.message.bytes": str(SMALL)})
    produce(topology, [(0, noise(0, 50_000).encode()), (0, Share("a", "x", START))])
    with hosted(PAIR, topology) as host:
        host.until(lambda: host.metric("deliveries_total") or host.metric("failed_transactions_total"))
    (letter,) = read_topic(topology.cluster, topology.dead_letter_topic)
    assert json.loads(letter)["size"] == 100_000


def test_a_prebunk_that_cannot_fit_stops_the_daemon_with_the_remedy_and_is_not_lost(kafka, unique, tmp_path):
    topology = wired(kafka.address, unique, clock="wall")
    limit(topology, topology.output_topic, SMALL)
    assert "a prebunk whose content does not fit stops the daemon" in checked(topology, tmp_path)
    produce(topology, [(0, Prebunk("x", Content(text=noise(0, 25_000)), START)), (0, Share("a", "x", START))])
    with pytest.raises(
        InputError, match=f"too large for the topic {unique}.out: raise its max.message.bytes"
    ):
        Hosted(PAIR, topology).join()
    limit(topology, topology.output_topic, 1_000_000)
    with hosted(PAIR, topology) as host:
        assert pairs(await_output(host, topology, 1)) == [("b", "x")]
