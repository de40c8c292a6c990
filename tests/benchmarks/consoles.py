"""The p99 of exposures with five consoles open and with none, for a million users and 100,000 claims.

The first tick under load has few new shares to plan for, and is left out. Of the next four, the consoles are
open during the middle two, so that the growing state favours neither side. Each console makes the requests
that the page makes for one view, at the page's own pace.
"""

import tempfile
import threading
import time
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from scheduler.core.events import Share
from scheduler.core.units import MINUTE, SECOND
from scheduler.service.clocks.base import now
from tests.admin.steering import ENV, call
from tests.benchmarks.daemon import latency, sides
from tests.benchmarks.daemon.workload import USERS, Workload, as_records
from tests.broker import any_broker

RATE = 1_000
#: A view's routes with their parameters, and how many refreshes of two seconds pass between two requests.
VIEWS = [
    ({"claims": {"limit": 5}}, 1),
    ({"claims": {"limit": 50}}, 1),
    ({"claims": {"limit": 50, "search": "c12", "sort": "reach"}}, 1),
    ({"claim": {"claim": "c1"}}, 1),
    ({"user": {"user": "1", "most": 8}, "claims": {"claims": [f"c{n}" for n in range(100)]}}, 15),
]


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    claims, tick = (5_000, 6 * SECOND) if quick else (100_000, MINUTE)
    with tempfile.TemporaryDirectory() as scratch, any_broker() as broker, ExitStack() as stack:
        work, rng = Workload(broker.address, Path(scratch), 0, tick), np.random.default_rng(3)

        def shares(numbers):
            users = rng.integers(USERS, size=len(numbers)).tolist()
            return [Share(str(user), f"c{n}", now()) for user, n in zip(users, numbers, strict=True)]

        source, env = work.topic(as_records(shares(range(claims)))), ENV | {"PREBUNK_ADMIN": "true"}
        running = stack.enter_context(sides.daemon(work, source, "librdkafka", env=env))
        process = running.process
        process.until(lambda: call(process, "status")[1]["active_claims"] == claims)
        process.until(lambda: running.metric("tick_duration_seconds_count"))
        events, spans = shares(rng.integers(claims, size=RATE * 5 * tick // SECOND).tolist()), []

        def begin():
            work.await_part_of_tick(5 / 6)  # Each span then holds the whole work of one tick.
            start = now()
            spans.extend((start + n * tick, start + (n + 1) * tick) for n in range(1, 5))
            for console in consoles:
                console.start()

        failures = []
        consoles = [
            threading.Thread(target=_console, args=(process, view, spans, failures)) for view in VIEWS
        ]
        stateless = SimpleNamespace(source=source, target=running.target, state_topic=None)
        seen = latency.of_exposures(work, stateless, events, RATE, begin, from_end=True)
        for console in consoles:
            console.join()
    if failures:
        raise RuntimeError(f"the consoles were refused {len(failures)} times, such as: {failures[0]}")
    return [
        (
            "p99 of an exposure with five consoles open, beside none",
            *map(seen.p99, (spans[1:3], spans[::3])),
            "ms",
        )
    ]


def _console(process, view, spans, failures):
    requests, every = view
    time.sleep(max(spans[1][0] - now(), 0) / SECOND)
    for refresh in count():
        asked = {"status": {}} | ({} if refresh % every else requests)
        answers = [call(process, route, parameters) for route, parameters in asked.items()]
        failures += [text for status, text in answers if status != 200]
        if now() + 2 * SECOND > spans[2][1]:
            break
        time.sleep(2)
