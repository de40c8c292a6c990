"""`demo --live`: a real daemon with its console, fed a simulated outbreak until it is stopped."""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import cast

from replay.recording import Recording
from replay.sources.scenarios import Outbreak
from scheduler.core.contents import Catalogue
from scheduler.core.events import Event, Prebunk, Profile, Share, shares_in
from scheduler.core.settings import MaxRate, Settings
from scheduler.core.units import HOUR, MINUTE, SECOND
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.messages.codec import encode_event
from scheduler.options.address import Address
from scheduler.service.admin.routes import admin_routes
from scheduler.service.admin.shards import Shards
from scheduler.service.clocks.base import now
from scheduler.service.daemon import Daemon
from scheduler.service.monitoring.health import Health
from scheduler.service.monitoring.http import monitoring_routes, serving
from scheduler.service.monitoring.metrics import Metrics
from scheduler.service.topology import Topology
from scheduler.signals import stop_on_signals
from scheduler.threads import in_thread

_TICK, _ROUND = 5 * SECOND, 5 * HOUR
_OUTBREAK = Outbreak(
    "live",
    users=5_000,
    probability=0.00025,
    tick=_TICK,
    ticks=_ROUND // _TICK,
    rate=0.004,
    origination=(1.0,) * 100,
)
#: The demo joins the outbreak this long after its start, so that the charts have a past.
_JOINS_AT = 150 * MINUTE
_SETTINGS = Settings(
    tick=_TICK, claim_ttl=_ROUND, stale_after=10 * MINUTE, language="en", max_rate=MaxRate(500, MINUTE)
)


def run_live_demo(address: Address | None, token: str | None) -> None:
    """Without a `token`, one is made up and printed."""
    catalogue = read_catalogue(Path(__file__).with_name("live_demo.csv"))
    recording, _ = replace(_OUTBREAK, claims=len(catalogue)).simulate(seed=1)
    metrics, health, (reading, writing) = Metrics(), Health(), os.pipe()
    way_in = "the token that you gave" if token else "the token {}"
    token = token or secrets.token_hex(16)
    with open(reading, "rb") as events, open(os.devnull, "wb") as deliveries:  # noqa: PTH123
        topology = Topology(input=events, output=deliveries)
        daemon = Daemon(recording.graph, _SETTINGS, None, catalogue, topology, metrics, health)
        shards = Shards(topology, health)
        shards.served = daemon.served
        stop_on_signals(daemon.stop)
        with serving(monitoring_routes(metrics, health) | admin_routes(shards, token), address) as address:
            in_thread("simulation", lambda: _play(_events(recording, catalogue), writing))
            running = in_thread("daemon", daemon.run)
            while health.why_unready() and not running.done():
                time.sleep(0.05)
            if not running.done():
                print(f"Open http://{address}/console and sign in with {way_in.format(token)}")
                print("The claims and people are invented. Under 'A person', look up 998.")
                print("Stop with Ctrl-C.", flush=True)
            running.result()


def _events(recording: Recording, catalogue: Catalogue) -> Iterator[Event]:
    """The outbreak, dated from shortly before now. It repeats for ever, under numbered ids."""
    shares, start = shares_in(recording.events), now() - _JOINS_AT
    yield from (Profile(user, start, language="de") for user in recording.graph.ids.to_pylist()[::3])
    for played in count():
        names = [f"{name}-{played + 1}" if played else name for name in catalogue]
        shift = start + played * _ROUND - int(shares.times[0])
        for name, content in zip(names, catalogue.values(), strict=True) if played else ():
            for version in (replace(content, translations=()), *content.translations):
                yield Prebunk(name, version, start + played * _ROUND)
        for share in cast(Iterator[Share], iter(shares)):
            yield Share(share.user, names[int(share.claim[1:]) - 1], share.time + shift)


def _play(events: Iterator[Event], pipe: int) -> None:
    with suppress(BrokenPipeError), open(pipe, "wb", buffering=0) as stream:
        for event in events:
            if (wait := event.time - now()) > 0:
                time.sleep(wait / SECOND)
            stream.write(encode_event(event) + b"\n")
