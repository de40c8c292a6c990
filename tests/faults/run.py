"""The fault run: a stream is published while its daemons are killed, paused and scaled, and Kafka crashes."""

import random
import signal
import threading
import time
from contextlib import closing
from dataclasses import dataclass, replace

from replay.sinks import KafkaSink
from scheduler.core.events import Retract, Unguard
from scheduler.core.units import DAY, NEVER, SECOND
from scheduler.formats.messages.fields import Mark
from tests.broker import LocalCluster
from tests.core.worlds import World
from tests.faults.fleet import Fleet
from tests.faults.outages import group_coordinator, leaders, transaction_coordinator, until_in_sync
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
    #: On the wall clock, exposures with no prebunk that an `unguard` or a `retract` may have recalled.
    recalled: int


def judge(world, topology, output):
    """What is lost, what is repeated or not in the replay at all, and what is missing with an excuse.

    On the wall clock, ticks fall where they may. So there it is exposures that must not be lost, unless an
    `unguard` or a `retract` came after them, which recalls what has not been written yet.
    """
    if topology.clock == "event":
        return *difference(replayed(world), output), []
    unguarded = {event.user: event.time for event in world.events if isinstance(event, Unguard)}
    retracted = {event.claim: event.time for event in world.events if isinstance(event, Retract)}
    delivered = pairs(output)
    distinct, lost, recalled = set(delivered), [], []
    for exposure in world.with_settings(policy="delayed").deliveries():
        if (pair := (exposure.user, exposure.claim)) not in distinct:
            recall = max(unguarded.get(exposure.user, NEVER), retracted.get(exposure.claim, NEVER))
            (recalled if recall >= exposure.time else lost).append(pair)
    return lost, difference(distinct, delivered)[1], recalled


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
    lost, repeated, recalled = judge(world, topology, output)
    aborted = len(read_topic(topology.cluster, topology.output_topic, "read_uncommitted")) - len(output)
    return Verdict(len(world.events), len(output), len(lost), len(repeated), aborted, len(recalled))


class Feeder(threading.Thread):
    """Publishes the seeded stream at a steady pace, until it is closed."""

    def __init__(self, topology, stream):
        super().__init__(daemon=True)
        self.events = []
        # On a busy machine a broker can take longer to start than the client's usual two minutes.
        patient = replace(topology.cluster, settings={"delivery_timeout_ms": 600_000})
        self._sink, self._stream = KafkaSink(patient, topology.input_topic), stream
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


class Faults:
    """Each public method is one fault. It returns once what it killed has been started again."""

    def __init__(self, servers, fleet, topology, rng):
        self._servers, self._fleet, self._topology, self._rng = servers, fleet, topology, rng
        self._brokers = servers.brokers if isinstance(servers, LocalCluster) else {1: servers}

    def kill_a_daemon(self):
        victim = self._a_daemon()
        time.sleep(self._rng.uniform(0, 2))
        self._fleet.kill(victim)
        self._fleet.start()
        if self._rng.random() < 0.7:
            self._fleet.until_shared_by(self._fleet.members)

    def pause_a_daemon(self):
        fleet = self._fleet
        fleet.until_shared_by(fleet.members)
        sleeper = self._rng.choice(fleet.members)
        sleeper.signal(signal.SIGSTOP)
        fleet.until_shared_by([member for member in fleet.members if member is not sleeper])
        time.sleep(1)
        sleeper.signal(signal.SIGCONT)
        fleet.until_shared_by(fleet.members)

    def kill_a_leader(self):
        self._crash(self._a_leader)

    def kill_a_coordinator(self):
        self._crash(self._a_coordinator)

    def kill_a_leader_and_a_daemon(self):
        self._crash(self._a_leader, daemon=True)

    def kill_a_leader_a_coordinator_and_a_daemon(self):
        self._crash(self._a_leader, self._a_coordinator, daemon=True)

    def kill_every_broker(self):
        self._crash(lambda: list(self._brokers))

    def kill_every_broker_and_a_daemon(self):
        self._crash(lambda: list(self._brokers), daemon=True)

    def _crash(self, *choices, daemon=False):
        """Only while all are at work, so that the kill may fall anywhere in a commit."""
        until_in_sync(self._servers)
        self._fleet.until_shared_by(self._fleet.members)
        victims, member = {number for choose in choices for number in choose()}, self._a_daemon()
        time.sleep(self._rng.uniform(0.5, 2))
        for number in victims:
            self._brokers[number].kill()
        if daemon:
            time.sleep(self._rng.choice([0, self._rng.uniform(0, 4)]))
            self._fleet.kill(member)
        # A daemon that starts while no broker at all is up exits, as it should.
        early = daemon and len(victims) < len(self._brokers)
        if early:
            self._fleet.start()
        time.sleep(self._rng.uniform(0, 4))
        self._servers.start()
        if daemon and not early:
            self._fleet.start()

    def _a_daemon(self):
        """Mostly one at work. Sometimes any, which may be starting, joining or restoring."""
        members = self._fleet.members
        working = self._fleet.until(lambda: [one for one in members if one.shards], "a shard's owner")
        return self._rng.choice(working if self._rng.random() < 0.8 else members)

    def _a_leader(self):
        topology = self._topology
        topic = self._rng.choice([topology.input_topic, topology.output_topic, topology.state_topic])
        return [self._rng.choice(leaders(self._servers, topic))]

    def _a_coordinator(self):
        shard = self._rng.randrange(self._topology.shards + 1)
        if shard == self._topology.shards:
            return [group_coordinator(self._servers)]
        return [transaction_coordinator(self._servers, f"{self._topology.group}.{shard}")]


#: One round of each shape.
ON_ONE_BROKER = [
    *[Faults.kill_a_daemon] * 2,
    Faults.pause_a_daemon,
    *[Faults.kill_every_broker] * 2,
    Faults.kill_every_broker_and_a_daemon,
]
ON_THREE_BROKERS = [
    *[Faults.kill_a_daemon] * 2,
    Faults.pause_a_daemon,
    Faults.kill_a_leader,
    Faults.kill_a_coordinator,
    Faults.kill_a_leader_and_a_daemon,
    Faults.kill_a_leader_a_coordinator_and_a_daemon,
    Faults.kill_every_broker_and_a_daemon,
]


def fault_run(servers, folder, faults, *, clock, seed, tell=lambda news: None):
    """`servers` is a `LocalBroker` or a `LocalCluster`. The seed fixes the stream and the faults' order."""
    rng, follows = random.Random(seed), traffic.network(seed, users=600)
    settings = traffic.SETTINGS
    if clock == "wall":
        settings = replace(settings, tick=SECOND // 2, claim_ttl=30 * DAY)
    # The wall clock promises no order across partitions, and without one "exposure" is not defined.
    partitions = 3 if clock == "event" else 1
    name = f"faults-{clock}-{seed}"
    topology = wired(
        servers.address, name, partitions, clock=clock, shards=3, session_timeout=SESSION_TIMEOUT
    )
    with Fleet(folder, follows, settings, topology) as fleet:
        with closing(Feeder(topology, traffic.stream(seed, follows))) as feeder:
            fleet.until_shared_by([fleet.start()])
            fleet.start()
            fleet.start()
            saboteur = Faults(servers, fleet, topology, rng)
            for number, fault in enumerate(rng.sample(faults, len(faults)), 1):
                tell(f"{number}/{len(faults)}: {fault.__name__.replace('_', ' ')}")
                fault(saboteur)
            until_in_sync(servers)
            fleet.until_shared_by(fleet.members)
            for member in fleet.members[1:]:
                fleet.terminate(member)
            fleet.until_shared_by(fleet.members)
        return conclude(fleet, World(follows, None, feeder.events, settings), topology)
