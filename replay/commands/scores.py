"""`run`, `compare` and `demo`: the commands that replay a recording and score the deliveries."""

import io
import sys
from dataclasses import replace
from pathlib import Path

from replay.commands.outputs import prepared
from replay.compare import ReplayOptions, compare, load_replay
from replay.deliveries import written
from replay.pushes import Spread, judged
from replay.recording import Recording
from replay.run import replay
from replay.scoring import Truth
from replay.sources.options import SourceOptions
from replay.sources.scenarios import BURST
from replay.table import described, print_json, print_table
from scheduler.admin.options import AdminTokenOptions
from scheduler.console import progress
from scheduler.core.arrays import Texts
from scheduler.core.events import unbatched
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.formats.messages.codec import encode_deliveries, encode_event
from scheduler.options import Options, ReadingOptions, option, with_options
from scheduler.options.address import DEFAULT_ADDRESS, Address

_DEMO_SCENARIO = replace(BURST, name="A small burst", users=500, guarded=100)
_DEMO_SETTINGS = Settings(horizon=3, beta=0.5)


class JsonOptions(Options):
    json_: bool = option(False, "Print JSON instead of a table.")


class RunOptions(JsonOptions):
    deliveries: Path | None = option(
        None, "Write every delivery here, as JSON Lines, or as Parquet if it ends in .parquet."
    )


@with_options
def run_command(
    source: SourceOptions, scheduling: ReplayOptions, files: ReadingOptions, output: RunOptions
) -> None:
    """Replay a recording under one policy, and score the deliveries."""
    path = output.deliveries and prepared(output.deliveries, source, scheduling)
    with progress("Reading"):
        recording, settings, guarded = load_replay(source, scheduling, files)
        truth = Truth(recording, settings, guarded)
    with progress("Replaying", recording.event_count) as advance:
        deliveries = replay(recording, settings, guarded, advance=advance)
        run = judged(Spread(recording, truth), settings, written(deliveries, path) if path else deliveries)
    if output.json_:
        about = described(recording, settings, len(truth.guarded))
        print_json(about | {"policy": settings.policy} | run.summary())
    else:
        print_table(recording, settings, {settings.policy: run})


class CompareOptions(JsonOptions):
    report: Path | None = option(None, "Also write a self-contained HTML page here.")


@with_options
def compare_command(
    source: SourceOptions, scheduling: ReplayOptions, files: ReadingOptions, output: CompareOptions
) -> None:
    """Replay a recording under every policy, and show the scores beside the optimum."""
    report = output.report and prepared(output.report, source, scheduling)
    with progress("Reading"):
        recording, settings, guarded = load_replay(source, scheduling, files)
    _show_comparison(recording, settings, guarded, report, as_json=output.json_)


def _show_comparison(
    recording: Recording, settings: Settings, guarded: Texts | None, report: Path | None, *, as_json: bool
) -> None:
    with progress("Comparing", (len(POLICIES) + bool(settings.max_rate)) * recording.event_count) as advance:
        comparison = compare(recording, settings, guarded, advance=advance)
    if as_json:
        print_json(comparison.summary())
    else:
        print_table(recording, settings, comparison.runs, comparison.optimum)
    if report:
        from replay.report.page import write_report

        sys.stdout.flush()
        write_report(comparison, report)
        print(f"The report is in {report}", file=sys.stderr)


class DemoOptions(AdminTokenOptions):
    report: Path = option(Path("prebunk-report.html"), "Where to write the report.")
    live: bool = option(False, "Instead, serve the console on a simulated outbreak until stopped.")
    http: str | None = option(
        None, f"With --live: its address. Default: {DEFAULT_ADDRESS}.", metavar="HOST:PORT"
    )


@with_options
def demo_command(output: DemoOptions) -> None:
    """Run the daemon on a simulated stream, compare the policies and write a report. Needs no broker."""
    print(
        "Simulating a stream for the daemon. A first run also compiles, which takes a while.", file=sys.stderr
    )
    if output.live:
        from replay.live_demo import run_live_demo

        run_live_demo(Address.parse(output.http) if output.http else None, output.admin_token_if_given())
        return
    report = prepared(output.report)
    with progress("Running the daemon"):
        recording, guarded = _DEMO_SCENARIO.simulate(seed=0)
        delivered = _through_daemon(recording, guarded)
    parts = replay(recording, _DEMO_SETTINGS, guarded)
    offline = [value for part in parts for _, value in encode_deliveries(part)]
    if sorted(delivered) != sorted(offline):
        raise RuntimeError("the daemon's deliveries differ from an offline replay's")
    print(f"The daemon read {recording.event_count:,} shares and sent {len(delivered):,} prebunks, such as:")
    print(f"{delivered[len(delivered) // 2].decode()}\n", flush=True)
    _show_comparison(recording, _DEMO_SETTINGS, guarded, report, as_json=False)
    print(f"To watch a daemon in its console, run: {sys.argv[0]} demo --live", file=sys.stderr)


def _through_daemon(recording: Recording, guarded: Texts) -> list[bytes]:
    """The lines that the daemon writes when the events are its input."""
    from scheduler.service.daemon import Daemon
    from scheduler.service.monitoring.health import Health
    from scheduler.service.monitoring.metrics import Metrics
    from scheduler.service.topology import Topology

    events = io.BytesIO(b"".join(encode_event(event) + b"\n" for event in unbatched(recording.events)))
    deliveries = io.BytesIO()
    topology = Topology(clock="event", input=events, output=deliveries)
    Daemon(recording.graph, _DEMO_SETTINGS, guarded, {}, topology, Metrics(), Health()).run()
    return deliveries.getvalue().splitlines()
