"""`prebunk-replay demo`."""

import io
import sys
from dataclasses import replace
from pathlib import Path

from replay.commands.compare import show
from replay.commands.outputs import prepared
from replay.recording import Recording
from replay.run import replay
from replay.sources.scenarios import BURST
from scheduler.console import progress
from scheduler.core.arrays import Texts
from scheduler.core.events import unbatched
from scheduler.core.settings import Settings
from scheduler.formats.messages.codec import encode_deliveries, encode_event
from scheduler.options import Options, option, with_options

_SCENARIO = replace(BURST, name="A small burst", users=500, guarded=100)
_SETTINGS = Settings(horizon=3, beta=0.5)


class DemoOptions(Options):
    report: Path = option(Path("prebunk-report.html"), "Where to write the report.")


@with_options
def command(output: DemoOptions) -> None:
    """Run the daemon on a simulated stream, compare the policies and write a report. Needs no broker."""
    report = prepared(output.report)
    print(
        "Simulating a stream for the daemon. A first run also compiles, which takes a while.", file=sys.stderr
    )
    with progress("Running the daemon"):
        recording, guarded = _SCENARIO.simulate(seed=0)
        delivered = _through_daemon(recording, guarded)
    offline = [
        value for part in replay(recording, _SETTINGS, guarded) for _, value in encode_deliveries(part)
    ]
    if sorted(delivered) != sorted(offline):
        raise RuntimeError("the daemon's deliveries differ from an offline replay's")
    print(f"The daemon read {recording.event_count:,} shares and sent {len(delivered):,} prebunks, such as:")
    print(f"{delivered[len(delivered) // 2].decode()}\n", flush=True)
    show(recording, _SETTINGS, guarded, report)


def _through_daemon(recording: Recording, guarded: Texts) -> list[bytes]:
    """The lines that the daemon writes when the events are its input."""
    from scheduler.service.daemon import Daemon
    from scheduler.service.monitoring.health import Health
    from scheduler.service.monitoring.metrics import Metrics
    from scheduler.service.topology import Topology

    events = io.BytesIO(b"".join(encode_event(event) + b"\n" for event in unbatched(recording.events)))
    deliveries = io.BytesIO()
    topology = Topology(clock="event", input=events, output=deliveries)
    Daemon(recording.graph, _SETTINGS, guarded, {}, topology, Metrics(), Health()).run()
    return deliveries.getvalue().splitlines()
