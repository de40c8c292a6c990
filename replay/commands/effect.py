"""`effect`: the command that compares the protected users with the holdout."""

import sys
from pathlib import Path

from replay.commands.outputs import prepared
from replay.commands.scores import CompareOptions
from replay.effect import Effect, effect
from replay.recording import Recording
from replay.report.effect import LIMITS, cautions, figures, finding, rows, write_report
from replay.sources.options import SourceOptions, load
from replay.table import described_source, print_columns, print_json, say
from scheduler.console import progress
from scheduler.core.settings import Settings
from scheduler.formats.files.users import read_users
from scheduler.options import Duration, Options, ReadingOptions, option, with_options


class TrialOptions(Options):
    panel = "The trial"

    holdout: float = option(..., "The part that was held out, such as 0.1.", metavar="PART", gt=0, lt=1)
    users: Path | None = option(None, "Guarded ids, the holdout among them. Without it, everyone.")
    claim_ttl: Duration = option(Settings.claim_ttl, "A claim unshared for this long is forgotten.", gt=0)
    within: Duration | None = option(
        None, "Count a share only this soon after its exposure, and no exposure nearer the end.", gt=0
    )


@with_options
def effect_command(
    source: SourceOptions, trial: TrialOptions, files: ReadingOptions, output: CompareOptions
) -> None:
    """Measure how much less the protected users share than the holdout, in a recording of the live stream."""
    reading = files.reading()
    guarded = read_users(trial.users, reading) if trial.users else None
    report = output.report and prepared(output.report, source, trial)
    with progress("Reading"):
        recording = load(source, reading)
    with progress("Comparing"):
        result = effect(recording, trial.holdout, guarded, claim_ttl=trial.claim_ttl, within=trial.within)
    if output.json_:
        words = {"finding": finding(result), "cautions": cautions(result), "limits": LIMITS}
        print_json({"source": described_source(recording, result.guarded_users)} | result.summary() | words)
    else:
        _print_effect(recording, result)
    if report:
        sys.stdout.flush()
        write_report(recording, result, report)
        print(f"The report is in {report}", file=sys.stderr)


def _print_effect(recording: Recording, result: Effect) -> None:
    say(
        f"{recording.name}: {recording.event_count:,} events, {result.guarded_users:,} guarded users, "
        f"{100 * result.part:g}% held out"
    )
    print_columns(["protected", "holdout"], rows(result))
    say("Relative risk {}, 95% interval {}".format(*figures(result)))
    for text in filter(None, [finding(result), *cautions(result), " ".join(LIMITS), recording.caveat]):
        print()
        say(text)
