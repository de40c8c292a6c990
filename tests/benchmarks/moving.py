"""Moves a group with 100 million settled pairs to another tick, and prints each step's peak memory.

Run it as `python -m tests.benchmarks.moving`. The state is that of `python -m tests.benchmarks.soak large`.
Each step has a process of its own, and is compared with the memory of the process that built the state.
"""

import argparse
import sys
import tempfile
import uuid
from collections import deque
from dataclasses import replace
from pathlib import Path

from scheduler.core import event_time
from scheduler.core.units import MINUTE
from scheduler.core.warm_up import warm_up
from scheduler.service.exporting import export_group
from scheduler.service.group_state import checkpoint_log, kafka_writer, prepare
from scheduler.service.importing import import_group
from scheduler.service.shard.merging import Merger
from scheduler.service.shard.setup import ShardSetup
from tests.benchmarks.harness import DAEMON_SETTINGS, in_new_process, memory, timed
from tests.benchmarks.soak import READERS, grow_large, large_graph, write_large_graph
from tests.broker import any_broker
from tests.service.hosting import wired

NEW_TICK = 2 * MINUTE


def export(folder, topology):
    took, _ = timed(export_group, topology.cluster, topology.group, folder / "state", 0)
    return took, memory("VmHWM")


def import_(folder, topology):
    took, _ = timed(import_group, topology.cluster, topology.group, folder / "state", {"tick": NEW_TICK})
    return took, memory("VmHWM")


def start(folder, topology):
    """As a shard does, up to the end of its first tick."""
    settings, cluster = replace(DAEMON_SETTINGS, tick=NEW_TICK), topology.cluster
    setup = ShardSetup(large_graph(folder), settings, None, {}, topology)
    warm_up(settings)
    prepare(cluster, topology, settings)
    log, shard = checkpoint_log(cluster, topology, settings, 0), setup.new_state((0, 1), lambda: None)
    (writer := kafka_writer(cluster, topology, log)).fence()
    took, _ = timed(lambda: Merger(setup, cluster, log, lambda: None).run(shard, writer))
    pairs = shard.engine.view.settled_pairs
    deque(event_time.advance(shard.engine, shard.engine.clock + NEW_TICK), 0)
    return took, memory("VmHWM"), pairs


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.moving", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, only to see that it runs")
    readers = READERS // (20 if parser.parse_args().quick else 1)
    with any_broker() as broker, tempfile.TemporaryDirectory() as name:
        folder, old = Path(name), wired(broker.address, f"moving-{uuid.uuid4().hex[:8]}")
        new = replace(old, group=f"{old.group}-new")
        in_new_process(write_large_graph, folder, readers)
        pairs, running, _ = in_new_process(grow_large, folder, old)
        steps = {
            "export": in_new_process(export, folder, old),
            "import": in_new_process(import_, folder, new),
        }
        *steps["first start"], moved = in_new_process(start, folder, new)
        size = (folder / "state").stat().st_size / 2**20
    print(f"{pairs:,} settled pairs in {running:,.0f} MiB, a file of {size:,.0f} MiB, and {moved:,} after.")
    print("\n| Step | Seconds | Peak, MiB | Of the running memory |\n" + "|---" * 4 + "|")
    for step, (took, peak) in steps.items():
        print(f"| {step} | {took:.1f} | {peak:,.0f} | {peak / running:.2f} |")
    sys.exit(moved != pairs)


if __name__ == "__main__":
    main()
