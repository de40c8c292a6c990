"""`prebunk-replay compare`."""

import sys
from pathlib import Path

from replay.commands.outputs import JsonOptions, prepared
from replay.compare import compare
from replay.recording import Recording
from replay.sources.options import SourceOptions, load
from replay.table import described, print_json, print_table
from scheduler.console import progress
from scheduler.core.arrays import Texts
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.options import ReadingOptions, SchedulingOptions, option, with_options


class CompareOptions(JsonOptions):
    report: Path | None = option(None, "Also write a self-contained HTML page here.")


@with_options
def command(
    source: SourceOptions, scheduling: SchedulingOptions, files: ReadingOptions, output: CompareOptions
) -> None:
    """Replay a recording under every policy, and show the scores beside the optimum."""
    reading, settings = files.reading(), scheduling.settings()
    guarded = scheduling.guarded(reading)
    report = output.report and prepared(output.report, source, scheduling)
    with progress("Reading"):
        recording = load(source, reading)
    show(recording, settings, guarded, report, as_json=output.json_)


def show(
    recording: Recording,
    settings: Settings,
    guarded: Texts | None,
    report: Path | None,
    *,
    as_json: bool = False,
) -> None:
    with progress("Comparing", len(POLICIES) * recording.event_count) as advance:
        comparison = compare(recording, settings, guarded, advance=advance)
    if as_json:
        print_json(described(recording, settings, len(comparison.truth.guarded)) | comparison.summary())
    else:
        print_table(recording, settings, comparison.scores, comparison.optimum)
    if report:
        from replay.report import write_report

        sys.stdout.flush()
        write_report(recording, settings, guarded, comparison, report)
        print(f"The report is in {report}", file=sys.stderr)
