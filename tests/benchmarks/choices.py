"""`guard` and `unguard` events beside shares, through `prebunk-scheduler run` on real Kafka.

`--users` lists one id, so that every guard opts somebody in, and the shares are the fastest kind: they cause
no delivery. Each guard has a time zone and a language.
"""

import tempfile
import time
from pathlib import Path

from scheduler.core.events import Guard, Share, Unguard
from scheduler.core.settings import Settings
from scheduler.formats.messages.codec import encode_event
from scheduler.service.clocks.base import now
from tests.benchmarks.daemon import sides
from tests.benchmarks.daemon.workload import CLAIMS, Workload
from tests.broker import any_broker
from tests.raw_kafka import CLIENTS
from tests.service.operating import eventually


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    users, at, rows = list(map(str, range(20_000 if quick else 400_000))), now(), []
    streams = {
        "guard": [Guard(user, at, "Europe/Berlin", "de") for user in users],
        "unguard": [Unguard(user, at) for user in users],
        "share": [Share(user, f"c{int(user) % CLAIMS}", at) for user in users],
    }
    with tempfile.TemporaryDirectory() as scratch, any_broker() as broker:
        work = Workload(broker.address, Path(scratch), crowd=1, tick=Settings().tick)
        (listed := work.folder / "users.txt").write_text("0\n")
        for client in CLIENTS:
            topic = work.topic()
            with sides.daemon(work, topic, client, env={"PREBUNK_USERS": str(listed)}) as daemon:
                rates = {kind: _rate(work, daemon, kind, events) for kind, events in streams.items()}
            for kind in ("guard", "unguard"):
                rows.append(
                    (f"`{kind}` events on {client}, beside shares", rates[kind], rates["share"], "/s")
                )
    return rows


def _rate(work, daemon, kind, events):
    """The events become visible all at once, when their transaction commits."""
    producer = work.producer({"transactional.id": daemon.source})
    producer.init_transactions()
    producer.begin_transaction()
    for event in events:
        producer.produce(daemon.source, encode_event(event))
    producer.commit_transaction()
    start = time.monotonic()
    eventually(lambda: daemon.metric("events_total", type=kind) == len(events))
    return len(events) / (time.monotonic() - start)
