"""`prebunk-replay`: what the scheduler would do on recorded or simulated cascades."""

import typer

# One --config file serves the daemon and a replay, so the daemon's keys must be known here too.
import scheduler.service.options  # noqa: F401
from replay.commands import compare, convert, demo, fit, guard, paper, publish, run, simulate
from scheduler.console import run_app

app = typer.Typer(
    help="Replay recorded or simulated cascades through the prebunk scheduler, and judge what it delivers.",
    no_args_is_help=True,
    add_completion=False,
)
for _module in (demo, run, compare, publish, simulate, convert, fit, guard, paper):
    app.command(_module.__name__.rpartition(".")[2])(_module.command)


def main() -> None:
    run_app(app)
