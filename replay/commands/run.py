"""`prebunk-replay run`."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from replay.commands.outputs import JsonOptions, prepared
from replay.run import replay
from replay.scoring import Truth, score
from replay.sources.options import SourceOptions, load
from replay.table import described, print_json, print_table
from scheduler.console import progress
from scheduler.core.deliveries import Deliveries
from scheduler.formats.messages.codec import encode_deliveries
from scheduler.options import ReadingOptions, SchedulingOptions, option, with_options


class RunOptions(JsonOptions):
    deliveries: Path | None = option(None, "Write every delivery here, as JSON Lines.")


@with_options
def command(
    source: SourceOptions, scheduling: SchedulingOptions, files: ReadingOptions, output: RunOptions
) -> None:
    """Replay a recording under one policy, and score the deliveries."""
    reading, settings = files.reading(), scheduling.settings()
    guarded, catalogue = scheduling.guarded(reading), scheduling.catalogue(reading)
    path = output.deliveries and prepared(output.deliveries, source, scheduling)
    with progress("Reading"):
        recording = load(source, reading)
        truth = Truth(recording, settings, guarded)
    with progress("Replaying", recording.event_count) as advance:
        deliveries = replay(recording, settings, guarded, catalogue=catalogue, advance=advance)
        result = score(truth, settings, _written(deliveries, path) if path else deliveries)
    if output.json_:
        about = described(recording, settings, len(truth.guarded))
        print_json(about | {"policy": settings.policy} | result.summary())
    else:
        print_table(recording, settings, {settings.policy: result})


def _written(deliveries: Iterable[Deliveries], path: Path) -> Iterator[Deliveries]:
    with path.open("wb") as file:
        for part in deliveries:
            file.writelines(value + b"\n" for _, value in encode_deliveries(part))
            yield part
