"""`prebunk-replay publish`."""

import math
import sys
from contextlib import closing, nullcontext

from pydantic import field_validator

from replay.publish import paced
from replay.sinks import KafkaSink, PipeSink
from replay.sources.options import SourceOptions, load
from scheduler.console import progress
from scheduler.core.errors import InputError
from scheduler.core.events import unbatched
from scheduler.formats.messages.fields import Mark
from scheduler.options import Options, ReadingOptions, option, with_options
from scheduler.service.topology import Topology
from scheduler.transport.options import ClusterOptions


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
def command(
    source: SourceOptions, output: PublishOptions, kafka: ClusterOptions, files: ReadingOptions
) -> None:
    """Send a recording's events to a Kafka topic or, without a broker, to standard output."""
    cluster = kafka.cluster()
    with progress("Reading"):
        recording = load(source, files.reading())
    sink = KafkaSink(cluster, output.topic) if cluster else PipeSink(sys.stdout.buffer)
    # On a pipe, the reader's output shares the terminal, and a bar would be drawn over it.
    shown = progress("Publishing", recording.event_count) if cluster else nullcontext()
    with closing(sink), shown as advance:
        for message in paced(unbatched(recording.events), _parse_speed(output.speed), now=output.now):
            sink.send(message)
            if advance and not isinstance(message, Mark):
                advance()
    if cluster:
        print(f"Published {recording.event_count:,} events to {output.topic}", file=sys.stderr)


def _parse_speed(text: str) -> float:
    try:
        speed = math.inf if text.lower() == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed >= 1e-6:
        raise InputError(f"speed must be a number above 0, or max, not {text!r}")
    return speed
