"""What the readers of recorded cascades have in common: follow lists, and starts for undated cascades."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.recording import Recording
from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.core.events import Shares
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import DAY, SECOND
from scheduler.formats.reading import Reading
from scheduler.formats.records.text import read_text

#: 2000-01-01T00:00:00Z. Cascades last years, and a daemon must not find their ends in the future.
_EPOCH = 946_684_800 * SECOND
#: Over 3,000 years, so no time in seconds.
_MAX_SECONDS = 1e11


@dataclass(frozen=True)
class Starts:
    """Where cascades without dates begin: evenly at random within `window` microseconds."""

    window: int = 14 * DAY
    seed: int = 0

    def __post_init__(self) -> None:
        if self.window > 36_500 * DAY:
            raise InputError("the window is 100 years at most")

    def of(self, claim: str) -> int:
        """A whole second. It depends on no other claim, so a cascade starts alike in any selection."""
        draw = int.from_bytes(blake2b(f"{self.seed}:{claim}".encode(), digest_size=8).digest())
        return _EPOCH + (draw * (self.window // SECOND) >> 64) * SECOND


DEFAULT_STARTS = Starts()


class Cascade(NamedTuple):
    claim: str
    users: list[str]
    #: By user, in microseconds since the Unix epoch.
    times: list[int]


def numbered_lines(path: Path, reading: Reading) -> Iterator[tuple[int, str]]:
    """The lines that hold anything, stripped."""
    for number, line in enumerate(read_text(path, reading).split("\n"), 1):
        if line := line.strip():
            yield number, line


def microseconds(seconds: str) -> int | None:
    """None if the text is not a number of seconds."""
    try:
        value = float(seconds)
    except ValueError:
        return None
    return round(value * SECOND) if abs(value) < _MAX_SECONDS else None


def read_follows(path: Path, reading: Reading) -> Iterator[tuple[str, str]]:
    """From lines `a b` or `a,b`, where a follows b unless the reading says otherwise."""
    for number, line in numbered_lines(path, reading):
        match line.replace(",", " ").split():
            case [first, *_] if first.startswith("#"):
                continue
            case [follower, followee]:
                if reading.edge_direction != "flows":
                    yield follower, followee
                if reading.edge_direction in ("flows", "mutual"):
                    yield followee, follower
            case _:
                raise InputError(
                    f"{path}, line {number}: expected a follower and a followee, not {line[:80]!r}"
                )


def assemble(
    name: str, cascades: list[Cascade], follows: Iterable[tuple[str, str]], caveat: str
) -> Recording:
    """Every sharer is a user of the graph, with or without an edge."""
    edges = list(follows)
    users = [user for cascade in cascades for user in cascade.users]
    graph = LoadedGraph.from_columns(texts(a for a, _ in edges), texts(b for _, b in edges), loners=users)
    shares = Shares(
        texts(users),
        texts(cascade.claim for cascade in cascades for _ in cascade.users),
        np.array([time for cascade in cascades for time in cascade.times], np.int64),
    )
    return Recording(graph, [shares.in_recorded_order()] if users else [], name, caveat)
