"""`python -m tests.faults run` is the long fault run. `failover` instead of `run` times takeovers."""

import argparse
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import networkx as nx

from scheduler.core.events import Share
from scheduler.core.settings import Settings
from scheduler.service.clocks.base import now
from tests.broker import LocalBroker
from tests.faults.fleet import Fleet
from tests.faults.run import fault_run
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


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults", description=__doc__)
    parser.add_argument("what", choices=["run", "failover"])
    parser.add_argument("--clock", choices=["event", "wall"], default="event")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kills", type=int, help="default: 50 for run, 10 for failover")
    parser.add_argument("--keep", type=Path, help="a new folder for the logs, instead of a temporary one")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        with LocalBroker(folder) as broker:
            if options.what == "failover":
                times = list(failover_times(broker.address, folder, options.kills or 10))
                print(f"median {statistics.median(times):.1f} s, from {min(times):.1f} to {max(times):.1f} s")
                return 0
            verdict = fault_run(
                broker,
                folder,
                clock=options.clock,
                seed=options.seed,
                kills=options.kills or 50,
                tell=lambda news: print(news, file=sys.stderr),
            )
    print(verdict)
    return 1 if verdict.lost or verdict.repeated else 0


if __name__ == "__main__":
    sys.exit(main())
