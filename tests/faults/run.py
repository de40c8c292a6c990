"""The fault run: a stream is published while its daemons are killed, paused and scaled, and Kafka crashes."""

import random
import signal
import threading
import time
from contextlib import closing
from dataclasses import dataclass, replace

from replay.sinks import KafkaSink
from scheduler.core.units import DAY, SECOND
from scheduler.formats.messages.fields import Mark
from tests.core.worlds import World
from tests.faults.fleet import Fleet
from tests.service import traffic
from tests.service.hosting import Reader, difference, output_of, pairs, read_topic, replayed, wired
from tests.service.stored import stored_progress

SESSION_TIMEOUT = 2 * SECOND


@dataclass(frozen=True)
class Verdict:
    events: int
    delivered: int
    lost: int
    repeated: int
    #: Deliveries that reached the broker in transactions that never committed.
    aborted: int


def judge(world, topology, output):
    """What is lost and what is repeated, or not in the replay at all.

    On the wall clock, ticks fall where they may. So there it is exposures that must not be lost.
    """
    if topology.clock == "event":
        return difference(replayed(world), output)
    delivered = pairs(output)
    exposures = pairs(replayed(world.with_settings(policy="delayed")))
    return difference(exposures, delivered)[0], difference(set(delivered), delivered)[1]


def conclude(fleet, world, topology):
    """Wait until the daemons have applied everything and owe nothing, stop them, and judge."""
    with closing(Reader(topology.cluster, topology.input_topic)) as reader:
        reader.read()
    ends = {record.partition: record.offset + 1 for record in reader.records}

    def done(shard):
        return stored_progress(topology, world.settings, shard) == (ends, 0)

    fleet.until(lambda: all(map(done, range(topology.shards))), "the daemons to catch up")
    for member in list(fleet.members):
        fleet.terminate(member)
    output = output_of(topology)
    lost, repeated = judge(world, topology, output)
    aborted = len(read_topic(topology.cluster, topology.output_topic, "read_uncommitted")) - len(output)
    return Verdict(len(world.events), len(output), len(lost), len(repeated), aborted)


class Feeder(threading.Thread):
    """Publishes the seeded stream at a steady pace, until it is closed."""

    def __init__(self, topology, stream):
        super().__init__(daemon=True)
        self.events = []
        self._sink, self._stream = KafkaSink(topology.cluster, topology.input_topic), stream
        self._closing, self._error = threading.Event(), None
        self.start()

    def run(self):
        try:
            while not self._closing.wait(0.03):
                for event in next(self._stream):
                    self._sink.send(event)
                    self.events.append(event)
                self._sink.send(Mark(event.time))
            self._sink.send(Mark(event.time, end=True))
            self._sink.close()
        except Exception as error:
            self._error = error

    def close(self):
        self._closing.set()
        self.join()
        if self._error:
            raise self._error


def fault_run(broker, folder, *, clock, seed, kills, tell=lambda news: None):
    """`broker` is a `LocalBroker`. The seed fixes the stream and the order and delays of the faults."""
    rng, follows = random.Random(seed), traffic.network(seed, users=600)
    settings = traffic.SETTINGS
    if clock == "wall":
        settings = replace(settings, tick=SECOND // 2, claim_ttl=30 * DAY)
    # The wall clock promises no order across partitions, and without one "exposure" is not defined.
    partitions = 3 if clock == "event" else 1
    name = f"faults-{clock}-{seed}"
    topology = wired(broker.address, name, partitions, clock=clock, shards=3, session_timeout=SESSION_TIMEOUT)

    def kill():
        # Mostly a process at work; sometimes any, which may be starting, joining or restoring.
        working = fleet.until(
            lambda: [member for member in fleet.members if member.shards], "a shard's owner"
        )
        victim = rng.choice(working if rng.random() < 0.8 else fleet.members)
        time.sleep(rng.uniform(0, 2))
        fleet.kill(victim)
        fleet.start()
        if rng.random() < 0.7:
            fleet.until_shared_by(fleet.members)

    def pause():
        fleet.until_shared_by(fleet.members)
        sleeper = rng.choice(fleet.members)
        sleeper.signal(signal.SIGSTOP)
        fleet.until_shared_by([member for member in fleet.members if member is not sleeper])
        time.sleep(1)
        sleeper.signal(signal.SIGCONT)
        fleet.until_shared_by(fleet.members)

    def crash_the_broker():
        fleet.until_shared_by(fleet.members)
        # A lone broker that dies while it writes a transaction's markers can lose them, and no client can
        # mend that: see docs/guarantees.md. So it gets a moment to finish those. Open transactions stay open.
        for member in fleet.members:
            member.signal(signal.SIGSTOP)
        time.sleep(1)
        broker.kill()
        for member in fleet.members:
            member.signal(signal.SIGCONT)
        broker.start()

    faults = [kill] * kills + [pause, crash_the_broker] * (1 + kills // 25)
    rng.shuffle(faults)
    with Fleet(folder, follows, settings, topology) as fleet:
        with closing(Feeder(topology, traffic.stream(seed, follows))) as feeder:
            fleet.until_shared_by([fleet.start()])
            fleet.start()
            fleet.start()
            for number, fault in enumerate(faults, 1):
                tell(f"{number}/{len(faults)}: {fault.__name__.replace('_', ' ')}")
                fault()
            fleet.until_shared_by(fleet.members)
            for member in fleet.members[1:]:
                fleet.terminate(member)
            fleet.until_shared_by(fleet.members)
        return conclude(fleet, World(follows, None, feeder.events, settings), topology)
