"""`prebunk-replay`: what the scheduler would do on recorded or simulated cascades."""

import sys

import typer

# One --config file serves the daemon and a replay, so the daemon's keys must be known here too.
import scheduler.service.options  # noqa: F401
from replay.commands import daemon_files, effect, paper, recordings, scores
from scheduler.console import COMPILING, run_app
from scheduler.core.arrays import on_compile

app = typer.Typer(
    help="Replay recorded or simulated cascades through the prebunk scheduler, and judge what it delivers.",
    no_args_is_help=True,
    add_completion=False,
)
for _command in (
    *(scores.demo_command, scores.run_command, scores.compare_command, effect.effect_command),
    *(recordings.publish_command, recordings.simulate_command, recordings.convert_command),
    *(daemon_files.fit_command, daemon_files.guard_command, paper.paper_command),
):
    app.command(_command.__name__.removesuffix("_command"))(_command)


def main() -> None:
    on_compile[:] = [lambda: print(COMPILING, file=sys.stderr)]
    run_app(app)
