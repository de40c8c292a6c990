"""`python -m tests.faults run` is the long fault run. `failover` and `coordinator` time a recovery."""

import argparse
import os
import signal
import statistics
import sys
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import networkx as nx

from replay.sinks import KafkaSink
from scheduler.core.events import Share
from scheduler.core.settings import Settings
from scheduler.service.clocks.base import now
from tests.broker import QUICK_TO_NOTICE, LocalBroker, LocalCluster
from tests.core.worlds import chain
from tests.faults.fleet import Fleet
from tests.faults.outages import exposed, transaction_coordinator, until_in_sync
from tests.faults.run import ON_ONE_BROKER, ON_THREE_BROKERS, fault_run
from tests.raw_kafka import CLIENT_VARIABLE, CLIENTS
from tests.service.hosting import Reader, produce, wired


def failover_times(address, folder, repeats):
    """Seconds from a SIGKILL until a share sent just after it has reached the users of both shards."""
    fans = [f"fan {number}" for number in range(20)]
    follows = nx.DiGraph([(fan, "star", {"p": 0.1}) for fan in fans])
    topology = wired(address, "failover", clock="wall", shards=2)
    with (
        Fleet(folder, follows, Settings(), topology) as fleet,
        closing(Reader(topology.cluster, topology.output_topic)) as reader,
    ):
        fleet.start()
        for number in range(1, repeats + 1):
            fleet.start()
            fleet.until_shared_by(fleet.members)
            killed = time.monotonic()
            fleet.kill(fleet.members[0])
            produce(topology, [(0, Share("star", f"claim {number}", now()))])
            fleet.until(lambda shares=number: len(reader.read()) >= shares * len(fans), "the deliveries")
            yield time.monotonic() - killed


def coordinator_times(servers, folder, repeats):
    """Seconds from a SIGKILL of a shard's transaction coordinator until Kafka names another, and until a
    share sent just after the kill has reached its user."""
    topology = exposed(servers, "coordinator", clock="wall")
    with Fleet(folder, chain("star", "fan"), Settings(), topology) as fleet:
        fleet.start()
        for number in range(1, repeats + 1):
            until_in_sync(servers)
            fleet.until_shared_by(fleet.members)
            victim = transaction_coordinator(servers, f"{topology.group}.0")
            with closing(KafkaSink(topology.cluster, topology.input_topic)) as sink:
                killed = time.monotonic()
                servers.brokers[victim].kill()
                sink.send(Share("star", f"claim {number}", now()))
            transaction_coordinator(servers, f"{topology.group}.0")
            moved = time.monotonic() - killed
            with closing(Reader(topology.cluster, topology.output_topic)) as reader:
                fleet.until(lambda count=number, reader=reader: len(reader.read()) >= count, "the delivery")
            yield moved, time.monotonic() - killed
            servers.start()


def spread(times):
    return f"median {statistics.median(times):.1f} s, from {min(times):.1f} to {max(times):.1f} s"


def long_run(options, folder):
    """Whether nothing was lost or repeated."""
    lone = options.brokers == 1
    faults = (ON_ONE_BROKER if lone else ON_THREE_BROKERS) * options.rounds
    with (LocalBroker if lone else LocalCluster)(folder, settings=QUICK_TO_NOTICE) as servers:
        tell = partial(print, file=sys.stderr)
        verdict = fault_run(servers, folder, faults, clock=options.clock, seed=options.seed, tell=tell)
    logs = "".join(path.read_text(errors="replace") for path in folder.rglob("broker.log"))
    dropped = logs.count("Couldn't find leader endpoint")
    print(f"Client: {options.client}. Brokers: {options.brokers}. Clock: {options.clock}.")
    print(f"Faults: {len(faults)}. {verdict}")
    print(f"Times that Kafka dropped a marker: {dropped}")
    return not verdict.lost and not verdict.repeated


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults", description=__doc__)
    parser.add_argument("what", choices=["run", "failover", "coordinator"])
    parser.add_argument("--brokers", type=int, choices=[1, 3], default=3, help="for run")
    parser.add_argument("--clock", choices=["event", "wall"], default="event", help="for run")
    parser.add_argument("--client", choices=CLIENTS, default="librdkafka")
    parser.add_argument("--seed", type=int, default=1, help="for run")
    parser.add_argument("--rounds", type=int, default=5, help="how often each fault comes")
    parser.add_argument("--keep", type=Path, help="a new folder for the logs, instead of a temporary one")
    options = parser.parse_args()
    os.environ[CLIENT_VARIABLE] = options.client
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that no broker is left behind.
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        if options.what == "run":
            return 0 if long_run(options, folder) else 1
        if options.what == "failover":
            with LocalBroker(folder) as broker:
                print(spread(list(failover_times(broker.address, folder, options.rounds))))
        else:
            with LocalCluster(folder) as servers:
                moved, delivered = zip(*coordinator_times(servers, folder, options.rounds), strict=True)
            print(f"Kafka: {spread(moved)}\nThe delivery: {spread(delivered)}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
