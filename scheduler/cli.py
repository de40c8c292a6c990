"""The `prebunk-scheduler` command. The engine is imported only where it is needed: `--help` is quick."""

import json
import logging
import os
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from scheduler.admin.commands import COMMANDS
from scheduler.admin.explain import ask, described
from scheduler.console import failure_logged, run_app
from scheduler.core.errors import InputError
from scheduler.logs import configure_logs
from scheduler.match.options import MatchOptions
from scheduler.options import ReadingOptions, SchedulingOptions, with_options
from scheduler.options.address import DEFAULT_ADDRESS
from scheduler.service.options import (
    AccessOptions,
    Configuration,
    DaemonOptions,
    ExportOptions,
    ImportOptions,
    MonitoringOptions,
    ReshardOptions,
)
from scheduler.signals import stop_on_signals
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.options import ClusterOptions

app = typer.Typer(add_completion=False, no_args_is_help=True)
log = logging.getLogger("scheduler.cli")


def _show_version(asked: bool) -> None:
    if asked:
        print(version("prebunk-scheduler"))
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Deliver each prebunk before the false claim arrives, and without bursts."""


@app.command()
@with_options
def run(
    daemon: DaemonOptions,
    scheduling: SchedulingOptions,
    cluster: ClusterOptions,
    monitoring: MonitoringOptions,
    reading: ReadingOptions,
) -> None:
    """Turn events into deliveries: on Kafka, or from standard input to standard output."""
    # Until the daemon takes these signals over, nothing has been read and there is no work to finish.
    stop_on_signals(lambda: os._exit(0))
    config = Configuration(daemon, scheduling, cluster, monitoring, reading)
    logs = configure_logs(monitoring.log_format, monitoring.log_level)
    with failure_logged(log):
        logs.mask(config.secrets)
        from scheduler.service.process import serve

        serve(config)


@app.command()
@with_options
def check(
    daemon: DaemonOptions,
    scheduling: SchedulingOptions,
    cluster: ClusterOptions,
    monitoring: MonitoringOptions,
    reading: ReadingOptions,
) -> None:
    """Test the options, files and broker that `run` would use, and say what to mend. Changes nothing."""
    from scheduler.service.check.command import check_all

    raise typer.Exit(check_all(Configuration(daemon, scheduling, cluster, monitoring, reading), print))


@app.command()
@with_options
def match(options: MatchOptions, cluster: ClusterOptions, reading: ReadingOptions) -> None:
    """Turn raw posts and a catalogue of fact checks into the daemon's prebunk and share events."""
    from scheduler.match.command import run

    run(options, cluster.cluster(options.group), reading.reading())


@app.command()
@with_options
def reshard(group: ReshardOptions, cluster: ClusterOptions) -> None:
    """Change a stopped group's number of shards. If it is interrupted, run it again."""
    from scheduler.service.reshard import reshard

    print(reshard(_brokers("reshard", cluster, group.group), group.group, group.shards))


@app.command()
@with_options
def export(
    out: Annotated[Path, typer.Option(help="The file to write.", metavar="FILE", show_default=False)],
    group: ExportOptions,
    cluster: ClusterOptions,
) -> None:
    """Write a group's state to one file, as a backup or to move it. The group may be running."""
    from scheduler.service.exporting import export_group

    done = export_group(_brokers("export", cluster, group.group), group.group, out, group.max_wait)
    print(done, file=sys.stderr)  # The file may be standard output.


@app.command("import")
@with_options
def import_(
    file: Annotated[Path, typer.Argument(help="A file that export wrote.", show_default=False)],
    group: ImportOptions,
    cluster: ClusterOptions,
) -> None:
    """Give a new group the state in an export. If it is interrupted, run it again."""
    from scheduler.service.importing import import_group

    changes = group.model_dump(exclude={"group"}, exclude_none=True)
    print(import_group(_brokers("import", cluster, group.group), group.group, file, changes))


def _brokers(command: str, options: ClusterOptions, group: str) -> Cluster:
    if not (cluster := options.cluster(group)):
        raise InputError(f"{command} needs --bootstrap-servers")
    return cluster


@app.command()
@with_options
def explain(
    user: Annotated[str, typer.Argument(help="A guarded user's id.", show_default=False)],
    access: AccessOptions,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Ask a daemon that runs with --explain for a user's load, pending claims and planned times."""
    answer = ask(access.address() or DEFAULT_ADDRESS, user, access.token())
    print(json.dumps(answer) if as_json else "\n".join(described(answer)))


for _command in COMMANDS:
    app.command(rich_help_panel="For a daemon that runs with --admin")(_command)


def main() -> None:
    run_app(app)


if __name__ == "__main__":
    main()
