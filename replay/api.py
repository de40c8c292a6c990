"""`prebunk-replay compare` for a Python program."""

from datetime import timedelta
from os import PathLike
from typing import Any

from replay.compare import compare
from replay.sources.options import SourceOptions, load
from replay.table import described
from scheduler.core.errors import InputError
from scheduler.formats.times import MICROSECOND, format_duration
from scheduler.options import ReadingOptions, SchedulingOptions
from scheduler.options.sources import Sources


def compare_policies(**options: str | float | bool | timedelta | PathLike[str] | None) -> dict[str, Any]:
    """What `prebunk-replay compare --json` prints, as a dictionary.

    The arguments are that command's options for the source, scheduling and reading, with underscores for
    hyphens: `compare_policies(graph="graph.csv", events="events.jsonl", tick="1h", beta=0.5)`. Variables
    and configuration files are not read. Bad input raises `scheduler.InputError`.
    """
    groups = (SourceOptions, SchedulingOptions, ReadingOptions)
    fields = {item.name.rstrip("_"): item.name for group in groups for item in group.declared()}
    if unknown := sorted(options.keys() - fields.keys()):
        raise InputError(f"no such option: {', '.join(unknown)}")
    given = {
        fields[name]: format_duration(value // MICROSECOND) if isinstance(value, timedelta) else value
        for name, value in options.items()
    }
    sources = Sources(given, {}, None)
    scheduling, reading = sources.load(SchedulingOptions), sources.load(ReadingOptions).reading()
    settings, guarded = scheduling.settings(), scheduling.guarded(reading)
    recording = load(sources.load(SourceOptions), reading)
    comparison = compare(recording, settings, guarded)
    return described(recording, settings, len(comparison.truth.guarded)) | comparison.summary()
