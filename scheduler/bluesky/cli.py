"""The `prebunk-bluesky` command. The extra's libraries are imported only once there is work for them."""

import asyncio
import logging
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Annotated

import typer

from scheduler.bluesky.options import BridgeOptions, ReadOptions, ServeOptions, SetupOptions
from scheduler.console import failure_logged, run_app
from scheduler.core.errors import InputError
from scheduler.logs import configure_logs
from scheduler.options import with_options
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.options import ClusterOptions

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    help="From Bluesky's live stream to the feed of each person who asks for prebunks.",
)
log = logging.getLogger("scheduler.bluesky")

_EXTRA = ("aiohttp", "cryptography", "jwt", "libipld")
_RETRACT = "Withdraw this claim for good, and delete its post. May be repeated."


@app.command()
@with_options
def setup(
    options: SetupOptions,
    retract: Annotated[list[str] | None, typer.Option(metavar="CLAIM", help=_RETRACT)] = None,
) -> None:
    """Publish the feed and each claim's posts, and print the feed's address. Safe to repeat."""
    password = options.password()
    with _running(options, None, password):
        from scheduler.bluesky.setup import publish

        print(asyncio.run(publish(options, password, retract or [])))


@app.command()
@with_options
def read(options: ReadOptions, kafka: ClusterOptions) -> None:
    """Turn a relay's firehose into the daemon's events: on Kafka, or on standard output."""
    cluster = kafka.cluster()
    with _running(options, cluster):
        from scheduler.bluesky.read.command import run

        asyncio.run(run(options, cluster))


@app.command()
@with_options
def serve(options: ServeOptions, kafka: ClusterOptions) -> None:
    """Show each person their deliveries as a feed: from Kafka, or from standard input."""
    cluster = kafka.cluster()
    with _running(options, cluster):
        from scheduler.bluesky.serve.command import run

        asyncio.run(run(options, cluster))


@contextmanager
def _running(options: BridgeOptions, cluster: Cluster | None, *secrets: str) -> Iterator[None]:
    if not all(map(find_spec, _EXTRA)):
        raise InputError("the bridge needs the extra `bluesky`: run pip install '.[bluesky]' in a clone")
    passwords = cluster.passwords if cluster else []
    configure_logs(options.log_format, options.log_level).mask([*secrets, *passwords])
    with failure_logged(log):
        try:
            yield
        except sqlite3.OperationalError as error:  # Such as a full disk.
            raise OSError(f"{options.database}: {error}") from None


def main() -> None:
    run_app(app)


if __name__ == "__main__":
    main()
