"""The layout of diffusion-prediction benchmarks: `edges.txt`, and `cascades.txt` with a cascade a line.

A line is `user time,user time,`. Some sets put a bare seed user before the first chunk and count seconds
from that seed's share. Others give Unix times, and cut their lines off in the middle of a chunk.
"""

import logging
from pathlib import Path
from typing import NamedTuple

from replay.recording import Recording
from replay.sources.datasets import (
    DEFAULT_STARTS,
    Cascade,
    Starts,
    assemble,
    microseconds,
    numbered_lines,
    read_follows,
)
from scheduler.core.errors import InputError
from scheduler.core.units import SECOND
from scheduler.formats.reading import DEFAULT_READING, Reading

CAVEAT = (
    "This data records only the users who took part, and its edges may have been made after the cascades, "
    "so its graph carries hindsight and lead times are inflated."
)
#: 1990. Times are dates if most are later than this, which no cascade's own age comes near. A Unix time
#: of this century that has lost a digit is earlier.
_EARLIEST_DATE = 631_152_000 * SECOND

log = logging.getLogger(__name__)


class _Line(NamedTuple):
    number: int
    seed: str | None
    #: Each chunk's user and time. Only the last can lack its time.
    shares: list[tuple[str, int | None]]


def recognises(folder: Path) -> bool:
    return (folder / "cascades.txt").is_file()


def read_cascades(
    folder: Path, starts: Starts = DEFAULT_STARTS, reading: Reading = DEFAULT_READING
) -> Recording:
    """A claim's id is the number of its line."""
    path = folder / "cascades.txt"
    lines = [_parse(path, number, text) for number, text in numbered_lines(path, reading)]
    times = [time for line in lines for _, time in line.shares if time is not None]
    dated = 2 * sum(time >= _EARLIEST_DATE for time in times) >= len(times) > 0

    cascades, cut_off = [], []
    for number, seed, chunks in lines:
        shares = [
            (user, time)
            for user, time in chunks
            if time is not None and (time >= _EARLIEST_DATE or not dated)
        ]
        if len(shares) < len(chunks):
            if shares != chunks[:-1]:
                raise InputError(
                    f"{path}, line {number}: a time is no Unix time, though most in the file are"
                )
            cut_off.append(number)
        if seed is not None and (shares or not dated):
            shares.insert(0, (seed, min(time for _, time in shares) if dated else 0))
        start = 0 if dated else starts.of(str(number))
        cascades.append(
            Cascade(str(number), [user for user, _ in shares], [start + time for _, time in shares])
        )
    if cut_off:
        log.warning(
            "%s: the last chunk of %d line(s) is cut off and left out, first on line %d",
            *(path, len(cut_off), cut_off[0]),
        )
    caveat = CAVEAT if dated else f"{CAVEAT} Its cascades have no dates: their starts were drawn at random."
    return assemble(folder.resolve().name, cascades, read_follows(folder / "edges.txt", reading), caveat)


def _parse(path: Path, number: int, text: str) -> _Line:
    chunks = [words for chunk in text.split(",") if (words := chunk.split())]
    seed = chunks[0].pop(0) if chunks and len(chunks[0]) == 3 else None
    shares = []
    for place, words in enumerate(chunks, 1):
        time = microseconds(words[1]) if len(words) == 2 else None
        # A cut can only shorten a chunk: it leaves the user, or the start of a number such as `1.28e+`.
        is_cut = place == len(chunks) and (
            len(words) == 1 or (len(words) == 2 and microseconds(words[1] + "0") is not None)
        )
        if time is None and not is_cut:
            found = " ".join(words)[:80]
            raise InputError(
                f"{path}, line {number}: chunk {place} should be a user and seconds, not {found!r}"
            )
        shares.append((words[0], time))
    return _Line(number, seed, shares)
