"""Months of event time on real Kafka. `python -m tests.benchmarks.soak` prints two tables.

`months` takes the real command, with its defaults, through 90 days and kills it every five. `large` holds 100
million settled pairs in an engine, and stores and restores them as a shard does, but writes no deliveries.
"""

import argparse
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

import numpy as np

from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.events import Follow, Share, Unfollow, in_steps, recorded_order
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, MINUTE
from scheduler.core.warm_up import warm_up
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.messages.codec import encode_deliveries
from scheduler.formats.reading import DEFAULT_READING
from scheduler.service.group_state import checkpoint_log, kafka_writer, prepare
from scheduler.service.shard.outbox import Outbox
from scheduler.service.shard.state import ShardState
from scheduler.transport.interfaces import Commit
from tests.benchmarks.harness import DAEMON_SETTINGS, in_new_process, memory, timed
from tests.broker import any_broker
from tests.core.worlds import START
from tests.service.hosting import Reader, difference, output_of, publish, wired
from tests.service.operating import daemon, get
from tests.service.stored import stored_progress

KILL_EVERY, USERS, FOLLOWEES, SHARES_A_DAY = 5, 20_000, 8, 500
READERS, PUBLISHERS, AUDIENCE, CLAIMS_A_DAY = 1_000_000, 1_000, 10_000, 115


def uuids(rng, count):
    return [str(uuid.UUID(bytes=rng.bytes(16), version=4)) for _ in range(count)]


def days_of_events(rng, users, edges):
    """A list for each day, without end.

    Thirty claims start a day and fade in about three. Each share comes with a change to the graph, which is
    undone two days later. One sharer in twenty and one new follower in ten have never been seen before.
    """
    claims, undo = [], deque()

    def anyone(newcomers):
        return uuids(rng, 1)[0] if rng.random() < newcomers else users[rng.integers(len(users))]

    for day in count():
        events, claims = [], [*uuids(rng, 30), *claims]
        for at in (START + day * DAY + 1 + np.sort(rng.choice(DAY, SHARES_A_DAY, replace=False))).tolist():
            events.append(Share(anyone(0.05), claims[int(rng.exponential(90)) % len(claims)], at))
            if undo and undo[0][0] < at:
                _, kind, edge = undo.popleft()
            else:
                kind, opposite = (Follow, Unfollow) if rng.random() < 0.5 else (Unfollow, Follow)
                edge = (anyone(0.1), anyone(0)) if kind is Follow else edges[rng.integers(len(edges))]
                undo.append((at + 2 * DAY, opposite, edge))
            events.append(kind(*edge, at))
        yield sorted(events, key=recorded_order)


class Compacted:
    """Follows a state topic, and knows how many bytes compaction leaves of it."""

    def __init__(self, topology):
        prepare(topology.cluster, topology, Settings())
        self._reader, self._sizes = Reader(topology.cluster, topology.state_topic), {}
        self._size = self.most = 0

    def size(self):
        self._reader.read()
        for record in self._reader.records:
            size = len(record.key) + len(record.value) if record.value else 0
            self._size += size - self._sizes.get(record.key, 0)
            self._sizes[record.key], self.most = size, max(self.most, self._size)
        self._reader.records.clear()
        return self._size


@contextmanager
def probed(address, answers):
    """Counts the answers of /healthz by status, ten times a second."""
    done = threading.Event()

    def probe():
        while not done.wait(0.1):
            answers[get(address, "/healthz")[0]] += 1

    with ThreadPoolExecutor(1) as pool:
        probing = pool.submit(probe)
        try:
            yield
        finally:
            done.set()
        probing.result()


def serve_days(running, topology, events, last):
    """Waits until most events are committed. Unless `last`, it returns while the others are being applied."""
    running.until(lambda: running.metric("prebunk_restore_duration_seconds_count"))
    peak = memory("VmHWM", running.process.pid)
    start, most = sum(ends(topology).values()), len(events) * 9 // 10
    publish(topology, events[:most], end=False)
    running.until(lambda: committed_offset(topology) >= start + most - 1)
    applied = running.metric("prebunk_events_total")
    publish(topology, events[most:], end=last)
    running.until(lambda: running.metric("prebunk_events_total") > applied + 1)
    if last:
        end = sum(ends(topology).values())
        running.until(lambda: stored_progress(topology, Settings(), 0) == ({0: end}, 0))
    restore, ticks, tick_count = (
        running.metric(f"prebunk_{name}")
        for name in (
            "restore_duration_seconds_sum",
            "tick_duration_seconds_sum",
            "tick_duration_seconds_count",
        )
    )
    return [restore, peak, memory("VmRSS", running.process.pid), 1000 * ticks / tick_count]


def committed_offset(topology):
    offsets, _ = stored_progress(topology, Settings(), 0) or ({}, 0)
    return offsets.get(0, 0)


def ends(topology):
    with closing(topology.cluster.client.consumer(topology.input_topic)) as consumer:
        return consumer.end_offsets([0])


def months(address, folder, days):
    rng, settings, answers = np.random.default_rng(0), Settings(), Counter()
    users = uuids(rng, USERS)
    edges = [(users[one], users[other]) for one, other in rng.integers(USERS, size=(FOLLOWEES * USERS, 2))]
    (folder / "graph.csv").write_text(
        "follower,followee\n" + "".join(f"{one},{other}\n" for one, other in edges)
    )
    topology, stream, everything = (
        wired(address, f"soak-{uuid.uuid4().hex[:8]}"),
        days_of_events(rng, users, edges),
        [],
    )
    stored = Compacted(topology)
    options = {
        "graph": folder / "graph.csv",
        "clock": "event",
        "http": "127.0.0.1:0",
        "bootstrap-servers": address,
        "group": topology.group,
        "input-topic": topology.input_topic,
        "output-topic": topology.output_topic,
    }
    print("| Day | Restore, s | Its peak, MiB | Running, MiB | Stored, MiB | Tick, ms |\n" + "|---" * 6 + "|")
    for day in range(KILL_EVERY, days + 1, KILL_EVERY):
        events, last = [event for _ in range(KILL_EVERY) for event in next(stream)], day + KILL_EVERY > days
        everything += events
        with (
            daemon(folder / "daemon", *(f"--{name}={value}" for name, value in options.items())) as running,
            probed(running.address, answers),
        ):
            figures = serve_days(running, topology, events, last)
        figures.insert(3, stored.size() / 2**20)
        print(f"| {day} | " + " | ".join(f"{figure:.3g}" for figure in figures) + " |", flush=True)
    graph = read_graph(folder / "graph.csv", DEFAULT_READING)
    expected = [
        value
        for part in event_time.run(Engine(graph, settings), everything)
        for _, value in encode_deliveries(part)
    ]
    lost, repeated = difference(expected, output_of(topology))
    print(
        f"\n{len(everything):,} events, {len(expected):,} deliveries, "
        f"{len(lost)} lost, {len(repeated)} repeated."
    )
    print(f"/healthz failed {answers.total() - answers[200]} times in {answers.total():,}.\n")
    return not (lost or repeated or answers.total() - answers[200])


def large_graph(folder):
    return LoadedGraph(
        texts((folder / "ids").read_text().split()),
        *(np.load(folder / f"{name}.npy") for name in ("indptr", "followers")),
    )


def write_large_graph(folder, readers):
    """Readers follow publishers, and one in ten follows another reader too."""
    rng = np.random.default_rng(1)
    followees = np.append(
        np.repeat(np.arange(PUBLISHERS), AUDIENCE * readers // READERS),
        rng.integers(readers, size=readers // 10),
    )
    graph = LoadedGraph.from_numbers(
        texts(uuids(rng, readers)), rng.integers(PUBLISHERS, readers, size=len(followees)), followees
    )
    (folder / "ids").write_text("\n".join(graph.ids.to_pylist()))
    np.save(folder / "indptr", graph.indptr)
    np.save(folder / "followers", graph.followers)


def take_over(folder, topology):
    """As a shard does. Returns the longest time without a heartbeat too."""
    settings, graph, beats = DAEMON_SETTINGS, large_graph(folder), []
    warm_up(settings)
    prepare(topology.cluster, topology, settings)
    state = checkpoint_log(topology.cluster, topology, settings, 0)
    writer = kafka_writer(topology.cluster, topology, state)
    writer.fence()
    shard = ShardState(Engine(graph, settings, outcomes=True), Outbox(settings.limits))
    beats.append(time.monotonic())
    shard.heartbeat = lambda: beats.append(time.monotonic())
    shard.restore(state.read())
    return graph, state, writer, shard, np.diff([*beats, time.monotonic()])


def grow_large(folder, topology):
    """Thirty days with nothing stored, and then on until the second snapshot is complete."""
    graph, state, writer, shard, _ = take_over(folder, topology)
    rng, engine, pauses, snapshots = np.random.default_rng(2), shard.engine, [], 0
    publishers = graph.ids.take(np.argsort(graph.follower_counts())[-PUBLISHERS:]).to_pylist()

    def checkpoint(begin_snapshot):
        nonlocal snapshots
        snapshots += begin_snapshot
        took, taken = timed(shard.checkpoint, begin_snapshot)
        pauses.append(took)
        return taken

    for number in count():
        at, claim = START + number * DAY // CLAIMS_A_DAY, uuids(rng, 1)[0]
        for publisher in rng.choice(publishers, 3).tolist():
            follow = Follow(graph.ids[int(rng.integers(graph.user_count))].as_py(), publisher, at + 1)
            deque(event_time.feed(engine, in_steps([Share(publisher, claim, at + 1), follow])), 0)
            if number >= 30 * CLAIMS_A_DAY:
                writer.commit(Commit([], [], checkpoint(state.wants_snapshot)))
        if snapshots == 2:
            break
    while state.has_snapshot_work:
        writer.commit(Commit([], [], checkpoint(state.wants_snapshot)))
    return engine.view.settled_pairs, memory("VmRSS"), max(pauses)


def restore_large(folder, topology):
    *_, shard, gaps = take_over(folder, topology)
    pairs = shard.engine.view.settled_pairs
    deque(event_time.advance(shard.engine, shard.engine.clock + MINUTE), 0)
    return pairs, gaps.sum(), gaps.max(), memory("VmHWM")


def large(address, folder, readers):
    topology = wired(address, f"large-{uuid.uuid4().hex[:8]}")
    in_new_process(write_large_graph, folder, readers)
    pairs, running, pause = in_new_process(grow_large, folder, topology)
    restored, took, silence, peak = in_new_process(restore_large, folder, topology)
    print(f"{pairs:,} settled pairs, and {restored:,} after a restore.")
    stored = Compacted(topology)
    print(
        f"Stored bytes a pair: {stored.size() / pairs:.2f}, and {stored.most / pairs:.2f} with two snapshots."
    )
    print(f"The longest checkpoint took {1000 * pause:.0f} ms.")
    print(f"The restore took {took:.1f} s, with no heartbeat for {silence:.1f} s at most.")
    print(
        f"With its first tick it peaked at {peak:,.0f} MiB, "
        f"beside {running:,.0f} MiB running: {peak / running:.2f}."
    )
    return restored == pairs


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.soak", description=__doc__)
    parser.add_argument("part", nargs="?", choices=["months", "large"], help="default both")
    parser.add_argument("--quick", action="store_true", help="small sizes, only to see that they run")
    options, well = parser.parse_args(), True
    with any_broker() as broker, tempfile.TemporaryDirectory() as folder:
        if options.part != "large":
            well &= months(broker.address, Path(folder), 10 if options.quick else 90)
        if options.part != "months":
            well &= large(broker.address, Path(folder), READERS // (20 if options.quick else 1))
    sys.exit(not well)


if __name__ == "__main__":
    main()
