"""Starts each side in a process of its own, and reads how far it has got."""

import multiprocessing
import subprocess
import sys
import threading
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

from scheduler.core.units import SECOND
from scheduler.transport.kafka.cluster import Cluster, ensure_topic
from tests.benchmarks.daemon import bare
from tests.benchmarks.harness import memory
from tests.service import operating
from tests.service.operating import eventually

OUTPUT_PARTITIONS = 4
#: `make bench` makes it.
QUIX = Path(sys.prefix) / "quix" / "bin" / "python"


class Running:
    #: Only a daemon has one.
    state_topic = None

    def __init__(self, source, target, progress):
        """`progress` gives the records read and written so far, and the events among them."""
        self.source, self.target, self._progress = source, target, progress

    def rates(self, seconds):
        """Of both, each second."""
        eventually(lambda: self._progress()[0] > 0)
        before, start = self._progress(), time.monotonic()
        time.sleep(seconds)
        after, took = self._progress(), time.monotonic() - start
        eventually(lambda: self._progress()[0] > after[0], "more progress: the input was too short")
        return [(late - early) / took for early, late in zip(before, after, strict=True)]


class RunningDaemon(Running):
    def __init__(self, source, target, process):
        super().__init__(source, target, self._counts)
        self.process, self.state_topic = process, f"{target}.state"

    def rates_over_a_tick(self, seconds):
        """As `rates`, for the seconds that end when the first tick has closed."""
        samples = []
        while not samples or not self.metric("tick_duration_seconds_count"):
            time.sleep(1)  # A scrape takes the daemon some milliseconds.
            samples.append((time.monotonic(), *self._progress()))
        end, *after = samples[-1]
        start, *before = min(samples, key=lambda sample: abs(end - seconds - sample[0]))
        eventually(lambda: self._progress()[1] > after[1], "more progress: the input was too short")
        return [(late - early) / (end - start) for early, late in zip(before, after, strict=True)]

    @property
    def peak(self):
        return memory("VmHWM", self.process.process.pid)

    def metric(self, name, **labels):
        return self.process.metric(f"prebunk_{name}", **labels)

    def _counts(self):
        events = self.metric("events_total")
        return events + self.metric("deliveries_total"), events


def _output(work):
    return ensure_topic(Cluster(work.address), f"bench-{uuid.uuid4().hex[:12]}", OUTPUT_PARTITIONS).name


@contextmanager
def daemon(work, source, client, *, crowded=False, env=None):
    target = _output(work)
    options = {
        "graph": work.crowded_graph if crowded else work.graph,
        "graph-cache": work.folder / "cache",
        "bootstrap-servers": work.address,
        "input-topic": source,
        "output-topic": target,
        "group": target,
        "kafka-client": client,
        "tick": f"{work.tick // SECOND}s",
        "http": "127.0.0.1:0",
    }
    arguments = [f"--{name}={value}" for name, value in options.items()]
    with operating.daemon(work.folder / target, *arguments, env=env) as process:
        process.until_ready()
        yield RunningDaemon(source, target, process)


def bare_loop(work, source, client):
    target = _output(work)
    return _spawned(source, target, bare.loop, (client, work.address, source, target), (work.outputs,))


@contextmanager
def _spawned(source, target, work, before, after):
    context = multiprocessing.get_context("spawn")
    progress = context.RawValue("q", -1)
    process = context.Process(target=work, args=(*before, progress, *after))
    process.start()
    try:
        eventually(lambda: progress.value >= 0 or not process.is_alive())
        if not process.is_alive():
            raise RuntimeError(f"{work.__name__} ended before it was ready")
        yield Running(source, target, lambda: (progress.value,))
    finally:
        process.kill()
        process.join()


@contextmanager
def quix(work, source):
    target, latest = _output(work), [0]
    script = Path(__file__).with_name("quix.py")
    command = [QUIX, "-I", script, work.address, source, target, work.graph, work.folder / target]

    def follow(lines):
        for line in lines:
            latest[0] = int(line)

    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        threading.Thread(target=follow, args=(process.stdout,), daemon=True).start()
        try:
            yield Running(source, target, lambda: tuple(latest))
        finally:
            process.kill()
