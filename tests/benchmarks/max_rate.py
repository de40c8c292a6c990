"""The daemon's rate on real Kafka with `--max-rate`, beside without it, before and after.

Every other option is its default, but for a shorter tick: two fall in each run.
The cap refuses most exposures a push.
"""

import gc
import tempfile
from pathlib import Path

from scheduler.core.units import SECOND
from tests.benchmarks.daemon import AMPLE, sides
from tests.benchmarks.daemon.workload import Workload, as_records
from tests.broker import any_broker

_CLIENT = "librdkafka"


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    """Rows of (what, ours, beside, unit)."""
    seconds = 4 if quick else 20
    gc.disable()
    with tempfile.TemporaryDirectory() as scratch, any_broker() as broker:
        work = Workload(broker.address, Path(scratch), crowd=1, tick=seconds // 2 * SECOND)
        records = as_records(work.events(AMPLE[_CLIENT] * (seconds + 6)))
        before, capped, after = (
            _rate(work, records, seconds, env) for env in (None, {"PREBUNK_MAX_RATE": "10000/5s"}, None)
        )
    return [("Records read and written with --max-rate, beside without", capped, (before + after) / 2, "/s")]


def _rate(work, records, seconds, env):
    with work.held_back(records) as (topic, release), sides.daemon(work, topic, _CLIENT, env=env) as daemon:
        work.await_part_of_tick(0.02)
        release()
        rate, _ = daemon.rates(seconds)
        if env and not 0 < daemon.metric("silent_deliveries_total") < daemon.metric("deliveries_total"):
            raise RuntimeError("the cap must let some pushes through, and refuse others")
    return rate
