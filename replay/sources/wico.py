"""WICO Graph (Schroeder, Schaal, Filkukova, Pogorelov and Langguth, ICAART 2021).

`<class>/<n>/nodes.csv` lists one tweet's author and retweeters with the seconds since the tweet, and
`edges.txt` beside it the follows among them. Ids hold across cascades, so the graph is the union.
"""

import logging
from collections.abc import Iterator
from pathlib import Path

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
from scheduler.formats.reading import DEFAULT_READING, Reading

CAVEAT = (
    "WICO records only the users who shared, so its graph carries hindsight and lead times are inflated. "
    "Its cascades have no dates: their starts were drawn at random."
)
_NOT_MISINFORMATION = "non_conspiracy"

log = logging.getLogger(__name__)


def recognises(folder: Path) -> bool:
    """Whether `folder` is one cascade, a class of them, or the root above the classes."""
    return any(next(folder.glob(f"{'*/' * depth}nodes.csv"), None) for depth in range(3))


def read_wico(
    folder: Path,
    starts: Starts = DEFAULT_STARTS,
    reading: Reading = DEFAULT_READING,
    *,
    all_classes: bool = False,
) -> Recording:
    """At the root, the class that is not misinformation is left out unless `all_classes`."""
    cascades: list[Cascade] = []
    follows: list[tuple[str, str]] = []
    for place in _cascade_folders(folder, all_classes):
        # Each class numbers its cascades from 1. `..` and `.` have no name until they are resolved.
        named = place.resolve() if ".." in place.parts[-2:] else place.absolute()
        claim = f"{named.parent.name}/{named.name}"
        rows = list(_read_nodes(place / "nodes.csv", reading))
        start = starts.of(claim)
        cascades.append(Cascade(claim, [user for user, _ in rows], [start + time for _, time in rows]))
        follows.extend(read_follows(place / "edges.txt", reading))
    return assemble(folder.resolve().name, cascades, follows, CAVEAT)


def _cascade_folders(folder: Path, all_classes: bool) -> list[Path]:
    if _is_cascade(folder):
        return [folder]
    if cascades := _cascades_in(folder):
        return cascades
    classes = {child: found for child in sorted(folder.iterdir()) if (found := _cascades_in(child))}
    for child in list(classes):
        if child.name.lower().startswith(_NOT_MISINFORMATION) and not all_classes:
            count = len(classes.pop(child))
            log.warning(
                "%s is not misinformation: its %d cascades are left out (see --all-classes)", child, count
            )
    if not classes:
        raise InputError(f"{folder} holds no class of misinformation cascades")
    return [cascade for found in classes.values() for cascade in found]


def _cascades_in(folder: Path) -> list[Path]:
    return sorted(filter(_is_cascade, folder.iterdir())) if folder.is_dir() else []


def _is_cascade(folder: Path) -> bool:
    """Either file will do, so that the lack of the other is reported instead of passed over."""
    return (folder / "nodes.csv").is_file() or (folder.name.isdigit() and (folder / "edges.txt").is_file())


def _read_nodes(path: Path, reading: Reading) -> Iterator[tuple[str, int]]:
    """Each sharer, with the microseconds since the tweet."""
    lines = numbered_lines(path, reading)
    number, header = next(lines, (1, ""))
    separator = next((mark for mark in ";\t" if mark in header), ",")
    columns = [name.strip(' "').lower() for name in header.split(separator)]
    if not {"id", "time"} <= set(columns):
        raise InputError(f"{path}, line {number}: expected a header with id and time, not {header[:80]!r}")
    for number, line in lines:
        row = dict(zip(columns, (cell.strip(' "') for cell in line.split(separator)), strict=False))
        time = microseconds(row.get("time", ""))
        if row.get("id") and time is not None:
            if time < 0:
                log.warning("%s, line %d: a retweet before the tweet, kept as it is", path, number)
            yield row["id"], time
        elif any(row.values()):
            raise InputError(
                f"{path}, line {number}: expected an id and the seconds since the tweet, not {line[:80]!r}"
            )
