"""`prebunk-replay guard`."""

import logging
from pathlib import Path

from replay import guarding
from replay.commands.outputs import prepared
from replay.recording import Recording
from replay.sources.options import SourceOptions, load
from scheduler.console import progress
from scheduler.core.errors import InputError
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.files.users import write_users
from scheduler.options import Options, ReadingOptions, option, with_options

log = logging.getLogger(__name__)


class GuardOptions(Options):
    panel = "Whom to guard"

    out: Path = option(..., "The file to write, for --users.")
    by: guarding.Ranking = option(guarding.Ranking.FOLLOWERS, "How to rank users.")
    count: int | None = option(None, "Take this many from the top. Without it or --fraction, all.", ge=1)
    fraction: float | None = option(None, "Take this part of those who pass the filters.", gt=0, le=1)
    min_followees: int = option(0, "Only users who follow at least this many.", ge=0)
    min_shares: int = option(0, "Only users who shared at least this many different claims.", ge=0)


@with_options
def command(source: SourceOptions, choice: GuardOptions, files: ReadingOptions) -> None:
    """Write the users to guard, best first: by followers, a centrality or lot. A graph alone is enough."""
    if choice.count and choice.fraction:
        raise InputError("give --count or --fraction, not both")
    graph_alone = source.graph if not (source.events or source.dataset) else None
    if graph_alone and (choice.min_shares or source.part):
        raise InputError("--min-shares and --part need shares: add --events FILE")
    out = prepared(choice.out, source)

    with progress("Reading"):
        reading = files.reading()
        recording = Recording(read_graph(graph_alone, reading), []) if graph_alone else load(source, reading)
    among = guarding.eligible(recording, choice.min_followees, choice.min_shares)
    total = recording.graph.user_count
    if not len(among):
        raise InputError(f"none of the graph's {total:,} users passes --min-followees and --min-shares")
    count = choice.count or guarding.part_of(len(among), choice.fraction or 1)
    if count > len(among):
        log.warning("--count is %d, but there are only %d users to choose from", count, len(among))

    with progress("Ranking"):
        chosen = guarding.top(recording.graph, among, count, choice.by, source.seed)
    write_users(chosen, out)
    print(f"{out}: {len(chosen):,} of {total:,} users")
