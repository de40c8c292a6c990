"""One graph and one seeded stream, as files and topics."""

import pickle
import time
import uuid
from contextlib import contextmanager
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from confluent_kafka import Producer

from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.events import Activity, Follow, Share, Unfollow
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from scheduler.formats.messages.codec import encode_deliveries, encode_event
from scheduler.service.clocks.base import now
from scheduler.transport.kafka.cluster import Cluster, ensure_topic

USERS, FOLLOWERS, CLAIMS, PROBABILITY = 1_000_000, 6, 200, 0.01
#: One event in so many is a follow or an unfollow.
CHANGE_EVERY = 10
#: The bare loop knows the deliveries of so many events, and then starts again.
KNOWN = 200_000
FAMOUS = "famous"


class Workload:
    def __init__(self, address, folder, crowd, tick):
        self.address, self.folder, self.crowd, self.tick = address, folder, crowd, tick
        self._followers, self._followees = np.random.default_rng(1).integers(
            USERS, size=(2, USERS * FOLLOWERS)
        )
        self.famous_share = Share(FAMOUS, FAMOUS, now())
        self.graph, self.crowded_graph = folder / "graph.parquet", folder / "crowded.parquet"
        ids = texts([*map(str, range(USERS)), FAMOUS])
        fans = np.append(self._followers, np.arange(crowd)), np.append(self._followees, np.full(crowd, USERS))
        for path, (followers, followees) in {
            self.graph: (self._followers, self._followees),
            self.crowded_graph: fans,
        }.items():
            chances = np.full(len(followers), PROBABILITY)
            pq.write_table(
                pa.table(
                    {"follower": ids.take(followers), "followee": ids.take(followees), "probability": chances}
                ),
                path,
            )
        self.outputs = folder / "outputs.pickle"
        self.outputs.write_bytes(pickle.dumps(self._outputs(LoadedGraph.from_numbers(ids, *fans))))

    def events(self, count):
        rng, start = np.random.default_rng(2), now()
        return islice(self._events(rng, start), count)

    def await_part_of_tick(self, part):
        """Until so much of one has passed."""
        time.sleep((part * self.tick - now() % self.tick) % self.tick / SECOND)

    def topic(self, records=()):
        """A new input topic of one partition, with these in it."""
        with self.held_back(records) as (name, release):
            release()
            return name

    @contextmanager
    def held_back(self, records):
        """The same, and a function without which no committed reader sees them.

        A daemon closes no tick until it has caught up with what was there at its start.
        """
        name = ensure_topic(Cluster(self.address), f"bench-{uuid.uuid4().hex[:12]}", 1).name
        producer = self.producer({"transactional.id": name, "transaction.timeout.ms": 600_000})
        producer.init_transactions()
        producer.begin_transaction()
        for value, key in records:
            producer.produce(name, value, key)
        producer.flush()
        yield name, producer.commit_transaction

    def producer(self, more=None):
        settings = {
            "queue.buffering.max.messages": 0,
            "compression.type": "lz4",
            "socket.nagle.disable": True,
        }
        return Producer({"bootstrap.servers": self.address, **settings, **(more or {})})

    def _events(self, rng, at):
        while True:
            draw = partial(rng.integers, size=10_000)
            users, others, claims, edges = (
                draw(most).tolist() for most in (USERS, USERS, CLAIMS, len(self._followers))
            )
            for number, (user, other, claim, edge) in enumerate(
                zip(users, others, claims, edges, strict=True)
            ):
                at += 1
                if number % CHANGE_EVERY:
                    yield Share(str(user), f"c{claim}", at)
                elif number % (2 * CHANGE_EVERY):
                    yield Follow(str(user), str(other), at, PROBABILITY)
                else:
                    yield Unfollow(str(self._followers[edge]), str(self._followees[edge]), at)

    def _outputs(self, graph):
        """By event, the keys and values of the exposures that it causes."""
        events = list(self.events(KNOWN))
        shares = Activity.of([event for event in events if isinstance(event, Share)])
        places = np.flatnonzero([isinstance(event, Share) for event in events])
        shares.times[:] = (start := now()) + places
        deliveries, outputs = (
            Engine(graph, Settings(policy="delayed")).apply(shares, start),
            [[] for _ in events],
        )
        for cause, record in zip(
            (deliveries.rows["time"] - start).tolist(), encode_deliveries(deliveries), strict=True
        ):
            outputs[cause].append(record)
        return outputs


def as_records(events):
    """Values and keys. Quix Streams needs its state's key, which is the claim."""
    return [(encode_event(event), getattr(event, "claim", None)) for event in events]
