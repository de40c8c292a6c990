"""`simulate`, `convert` and `publish`: the commands that write a recording to files or a topic."""

import math
import sys
from contextlib import closing, nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Literal

from pydantic import field_validator

from replay.commands.outputs import FolderOptions, prepared
from replay.fitting import outbreak_from
from replay.publish import paced
from replay.recording import Recording
from replay.sinks import KafkaSink, PipeSink
from replay.sources.options import SourceOptions, load
from replay.sources.scenarios import SCENARIOS, LoadTest, Outbreak
from scheduler.console import progress
from scheduler.core.errors import InputError
from scheduler.core.units import DAY
from scheduler.formats.files.events import write_events
from scheduler.formats.files.graphs import write_graph
from scheduler.formats.files.users import write_users
from scheduler.formats.messages.fields import Mark
from scheduler.options import Duration, Options, ReadingOptions, option, with_options
from scheduler.service.topology import Topology
from scheduler.transport.options import ClusterOptions

#: The options whose names differ from the scenario's fields.
_RENAMED = {"user_count": "users", "guarded_count": "guarded"}


class Overrides(Options):
    panel = "Changes to the scenario"

    user_count: int | None = option(None, "Users in the graph.", ge=2, le=100_000_000)
    guarded_count: int | None = option(None, "Users to list in users.txt.", ge=1)
    claims: int | None = option(None, "Claims, at most.", ge=1)
    ticks: int | None = option(None, "The length of the stream.", ge=1, le=10_000_000)
    tick: Duration | None = option(None, "The length of a tick.", gt=0)
    gamma: float | None = option(None, "The exponent of the degrees' power law.", gt=1)
    mean_degree: float | None = option(None, "Followers per user.", gt=0)
    probability: float | None = option(None, "The chance per tick that a claim crosses an edge.", ge=0, le=1)
    half_life: Duration | None = option(None, "A share's influence halves in this time.", gt=0)
    rate: float | None = option(None, "New claims per tick, as a Poisson process.", gt=0)
    as_printed: bool | None = option(None, "Use the paper's pruned graph instead of sampling edges.")


class SimulateOptions(FolderOptions):
    scenario: Literal["burst", "steady", "platform"] = option("burst", "What to simulate.")
    seed: int = option(0, "Decides whatever is drawn at random.", ge=0)
    model: Path | None = option(None, "Take the graph, spread and rates from a file that `fit` wrote.")


@with_options
def simulate_command(options: SimulateOptions, overrides: Overrides) -> None:
    """Write a simulated recording as graph.csv and events.jsonl, and its guarded users as users.txt."""
    scenario = _overridden(_scenario(options), overrides)
    if scenario.ticks * scenario.tick > 36_500 * DAY:
        raise InputError("a stream lasts 100 years at most: use fewer or shorter ticks")
    users = prepared(options.out / "users.txt")
    with progress("Simulating"):
        recording, guarded = scenario.simulate(options.seed)
    _write_recording(recording, options.out)
    write_users(guarded, users)
    print(f"{users}: {len(guarded):,} guarded users")


def _scenario(options: SimulateOptions) -> Outbreak | LoadTest:
    scenario = SCENARIOS[options.scenario]
    if options.model is None:
        return scenario
    if not isinstance(scenario, Outbreak):
        raise InputError(f"--model does not apply to {scenario.name}, whose shares follow no model")
    return outbreak_from(options.model, scenario)


def _overridden(scenario: Outbreak | LoadTest, overrides: Overrides) -> Outbreak | LoadTest:
    known = {field.name for field in fields(scenario)}
    changes = {}
    for name, value in overrides.model_dump(exclude_none=True).items():
        if _RENAMED.get(name, name) not in known:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {scenario.name}")
        changes[_RENAMED.get(name, name)] = value
    if "mean_degree" in changes and "scale" in known:
        changes["scale"] = None  # A fitted C would otherwise override the mean degree.
    if overrides.as_printed and overrides.probability is not None:
        raise InputError("--probability does not apply with --as-printed, whose edges have their own")
    return replace(scenario, **changes)


@with_options
def convert_command(source: SourceOptions, files: ReadingOptions, output: FolderOptions) -> None:
    """Write a recording as graph.csv, which the daemon reads, and events.jsonl."""
    with progress("Reading"):
        recording = load(source, files.reading(), is_replay=False)
    _write_recording(recording, output.out, source)


def _write_recording(recording: Recording, folder: Path, *inputs: Options) -> None:
    graph, events = (prepared(folder / name, *inputs) for name in ("graph.csv", "events.jsonl"))
    with progress("Writing", 2) as advance:
        write_graph(recording.graph, graph)
        advance()
        write_events(recording.stream() if len(recording.unmatched) else recording.events, events)
    print(f"{graph}: {recording.graph.edge_count:,} follows")
    print(f"{events}: {recording.event_count + len(recording.unmatched):,} events")


class PublishOptions(Options):
    topic: str = option(
        Topology.input_topic, "The topic to write to. It is created if missing.", metavar="NAME"
    )
    speed: str = option("max", "Recorded seconds per second, or max.", metavar="N|max")
    now: bool = option(False, "Give each event the time at which it is sent, instead of its own.")

    @field_validator("speed")
    @classmethod
    def _is_a_speed(cls, speed: str) -> str:
        _parse_speed(speed)
        return speed


@with_options
def publish_command(
    source: SourceOptions, output: PublishOptions, kafka: ClusterOptions, files: ReadingOptions
) -> None:
    """Send a recording's events to a Kafka topic or, without a broker, to standard output."""
    cluster = kafka.cluster()
    with progress("Reading"):
        recording = load(source, files.reading(), is_replay=False)
    sink = KafkaSink(cluster, output.topic) if cluster else PipeSink(sys.stdout.buffer)
    # On a pipe, the reader's output shares the terminal, and a bar would be drawn over it.
    count = recording.event_count + len(recording.unmatched)
    shown = progress("Publishing", count) if cluster else nullcontext()
    with closing(sink), shown as advance:
        for message in paced(recording.stream(), _parse_speed(output.speed), now=output.now):
            sink.send(message)
            if advance and not isinstance(message, Mark):
                advance()
    if cluster:
        print(f"Published {count:,} events to {output.topic}", file=sys.stderr)


def _parse_speed(text: str) -> float:
    try:
        speed = math.inf if text.lower() == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed >= 1e-6:
        raise InputError(f"speed must be a number above 0, or max, not {text!r}")
    return speed
