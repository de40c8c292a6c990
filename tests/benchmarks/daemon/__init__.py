"""`prebunk-scheduler run` on real Kafka, beside loops that only move its records, and beside Quix Streams.

Every option of the daemon is its default. Each run is timed to have a tick in it. The machine's speed
drifts, so a bare rate is the mean of one from before the daemon's and one from after.
"""

import gc
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from tests.benchmarks.daemon import latency, sides
from tests.benchmarks.daemon.workload import KNOWN, Workload, as_records
from tests.broker import any_broker
from tests.raw_kafka import CLIENTS

#: Events for each second of a run: more than any side can take.
AMPLE = {"kafka-python": 10_000, "librdkafka": 60_000}
#: Events a second of light traffic.
_CALM = 200


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    """Rows of (what, ours, beside, unit)."""
    tick = 5 * SECOND if quick else Settings().tick
    seconds, rows, rates = tick // SECOND, [], {}
    gc.disable()  # A collection among millions of records would count as latency.
    with tempfile.TemporaryDirectory() as scratch, any_broker() as broker:
        work = Workload(broker.address, Path(scratch), crowd=100_000 if quick else 1_000_000, tick=tick)
        records = as_records(work.events(AMPLE["librdkafka"] * (2 * seconds + 10)))
        full = work.topic(records)
        _rate(sides.bare_loop(work, full, "librdkafka"), 5)  # The broker's JVM warms up.
        for client in CLIENTS:
            bare = partial(sides.bare_loop, work, full, client)
            before = _rate(bare(), seconds / 8)
            rates[client], events = throughput(
                work, records[: AMPLE[client] * (2 * seconds + 10)], client, seconds
            )
            beside = (before + _rate(bare(), seconds / 8)) / 2
            rows.append(
                (f"Records read and written on {client}, beside its bare loop", rates[client], beside, "/s")
            )
            rows += _latencies(work, client, events / 2, seconds)
        fast = rates["librdkafka"]
        rows.append(("Records on librdkafka, beside on kafka-python", fast, rates["kafka-python"], "/s"))
        rows.append(("The same, beside Quix Streams", fast, _rate(sides.quix(work, full), seconds / 3), "/s"))
    return rows


def throughput(work, records, client, seconds, env=None):
    with work.held_back(records) as (topic, release), sides.daemon(work, topic, client, env=env) as daemon:
        work.await_part_of_tick(0.02)
        release()
        rate, events = daemon.rates_over_a_tick(seconds)
        if not (scheduled := daemon.metric("deliveries_total", reason="scheduled")):
            raise RuntimeError("the ticks scheduled nothing")
        took, pairs = daemon.metric("tick_duration_seconds_sum"), daemon.metric("pending_pairs")
        print(
            f"{client}: {events:,.0f} events/s, a tick of {took:.1f} s, "
            f"{scheduled:,.0f} of {daemon.metric('deliveries_total'):,.0f} deliveries scheduled, "
            f"{pairs:,.0f} pending pairs, a peak of {daemon.peak:,.0f} MiB",
            file=sys.stderr,
        )
    return rate, events


def _rate(side, seconds):
    with side as running:
        return running.rates(seconds)[0]


def _latencies(work, client, rate, seconds):
    def run(side, events, rate, before_sending=lambda: None, **options):
        with side(work, work.topic(), client, **options) as running:
            time.sleep(1)
            return latency.of_exposures(work, running, events, rate, before_sending)

    rows, on = [], f"on {client}, beside its bare loop"
    for load, each_second in {"half load": rate, f"{_CALM} events a second": _CALM}.items():
        # It has half a tick to gather news, and then a whole tick in which to close that one.
        events = list(work.events(int(1.5 * each_second * seconds)))
        ours = run(sides.daemon, events, each_second, lambda: work.await_part_of_tick(0.5))
        # Beyond those that it knows, its deliveries would be taken for late answers to the first shares.
        beside = run(sides.bare_loop, events[: min(KNOWN, int(each_second * seconds))], each_second).p99()
        rows += [
            (f"Share to committed delivery at {load}, p99, {on}", ours.p99(), beside, "ms"),
            (f"The same during ticks, {on}", ours.p99(ours.ticks), beside, "ms"),
            (f"The same during snapshots, {on}", ours.p99(ours.snapshots), beside, "ms"),
        ]
    calm = events[: _CALM * min(seconds, 30)]
    fanning = run(sides.daemon, [*calm[:_CALM], work.famous_share, *calm[_CALM:]], _CALM, crowded=True)
    start, end = fanning.sent.min() + SECOND, fanning.crowd_served
    print(f"{client}: the fan-out took {(end - start) / SECOND:.0f} s", file=sys.stderr)
    during = fanning.p99([(start, end)])
    return [*rows, (f"The same during a fan-out to {work.crowd:,}, {on}", during, beside, "ms")]
