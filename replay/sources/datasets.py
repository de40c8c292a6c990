"""Published sets of cascades: a list of follows, and who shared each claim when, often without dates."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from hashlib import blake2b
from pathlib import Path

from replay.recording import Recording
from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.core.events import Activity, Share, Step
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import DAY, SECOND
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.text import fault, read_text

#: 2000-01-01T00:00:00Z. Cascades last years, and a daemon must not find their ends in the future.
_EPOCH = 946_684_800 * SECOND
#: Over 3,000 years. A larger number cannot be a time in seconds.
_MAX_SECONDS = 1e11

_NO_DATES = "Its cascades have no dates: their starts were drawn at random."
_WICO_CAVEAT = (
    "WICO records only the users who shared, so its graph carries hindsight and lead times are inflated. "
    f"{_NO_DATES}"
)
_NOT_MISINFORMATION = "non_conspiracy"

log = logging.getLogger(__name__)

_CASCADES_CAVEAT = (
    "This data records only the users who took part, and its edges may have been made after the cascades, "
    "so its graph carries hindsight and lead times are inflated."
)
#: 1990. Times are Unix times if most are later than this. Seconds since a cascade began are far fewer,
#: and so is a Unix time of this century whose last digit was cut off.
_EARLIEST_DATE = 631_152_000 * SECOND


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


def _numbered_lines(path: Path, reading: Reading) -> Iterator[tuple[int, str]]:
    """The lines that hold anything, stripped."""
    for number, line in enumerate(read_text(path, reading).split("\n"), 1):
        if line := line.strip():
            yield number, line


def _microseconds(seconds: str) -> int | None:
    """None if the text is not a number of seconds."""
    try:
        value = float(seconds)
    except ValueError:
        return None
    return round(value * SECOND) if abs(value) < _MAX_SECONDS else None


def _read_follows(path: Path, reading: Reading) -> Iterator[tuple[str, str]]:
    """From lines `a b` or `a,b`, where a follows b unless the reading says otherwise."""
    for number, line in _numbered_lines(path, reading):
        match line.replace(",", " ").split():
            case [first, *_] if first.startswith("#"):
                continue
            case [follower, followee]:
                if reading.edge_direction != "flows":
                    yield follower, followee
                if reading.edge_direction in ("flows", "mutual"):
                    yield followee, follower
            case _:
                raise fault(path, number, f"expected a follower and a followee, not {line[:80]!r}")


def _assemble(
    folder: Path, shares: list[Share], follows: Iterable[tuple[str, str]], caveat: str
) -> Recording:
    """Every sharer is a user of the graph, with or without an edge."""
    edges, users = list(follows), [share.user for share in shares]
    graph = LoadedGraph.from_columns(texts(a for a, _ in edges), texts(b for _, b in edges), loners=users)
    events: list[Step] = [Activity.of(shares).in_recorded_order()] if shares else []
    return Recording(graph, events, folder.resolve().name, caveat)


def is_wico(folder: Path) -> bool:
    """Whether `folder` is one cascade, a class of them, or the root above the classes."""
    return any(next(folder.glob(f"{'*/' * depth}nodes.csv"), None) for depth in range(3))


def read_wico(
    folder: Path,
    starts: Starts = DEFAULT_STARTS,
    reading: Reading = DEFAULT_READING,
    *,
    all_classes: bool = False,
) -> Recording:
    """WICO Graph (Schroeder, Schaal, Filkukova, Pogorelov and Langguth, ICAART 2021).

    `<class>/<n>/nodes.csv` lists one tweet's author and retweeters with the seconds since the tweet, and
    `edges.txt` beside it the follows among them. Ids hold across cascades, so the graph is the union.
    At the root, the class that is not misinformation is left out unless `all_classes`.
    """
    shares: list[Share] = []
    follows: list[tuple[str, str]] = []
    for place in _cascade_folders(folder, all_classes):
        # Each class numbers its cascades from 1. `..` and `.` have no name until they are resolved.
        named = place.resolve() if ".." in place.parts[-2:] else place.absolute()
        claim = f"{named.parent.name}/{named.name}"
        start = starts.of(claim)
        nodes = _read_nodes(place / "nodes.csv", reading)
        shares += [Share(user, claim, start + time) for user, time in nodes]
        follows.extend(_read_follows(place / "edges.txt", reading))
    return _assemble(folder, shares, follows, _WICO_CAVEAT)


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
    lines = _numbered_lines(path, reading)
    number, header = next(lines, (1, ""))
    separator = next((mark for mark in ";\t" if mark in header), ",")
    columns = [name.strip(' "').lower() for name in header.split(separator)]
    if not {"id", "time"} <= set(columns):
        raise fault(path, number, f"expected a header with id and time, not {header[:80]!r}")
    for number, line in lines:
        row = dict(zip(columns, (cell.strip(' "') for cell in line.split(separator)), strict=False))
        time = _microseconds(row.get("time", ""))
        if row.get("id") and time is not None:
            if time < 0:
                log.warning("%s, line %d: a retweet before the tweet, kept as it is", path, number)
            yield row["id"], time
        elif any(row.values()):
            raise fault(path, number, f"expected an id and the seconds since the tweet, not {line[:80]!r}")


def read_cascades(
    folder: Path, starts: Starts = DEFAULT_STARTS, reading: Reading = DEFAULT_READING
) -> Recording:
    """The layout of diffusion-prediction benchmarks: `edges.txt`, and `cascades.txt` with a cascade a line.

    A line is `user time,user time,`, and its number is the claim's id. Some sets put a bare seed user first
    and count seconds from that user's share. Others give Unix times, and cut lines off inside a chunk.
    """
    path = folder / "cascades.txt"
    lines = {number: _parse_line(path, number, text) for number, text in _numbered_lines(path, reading)}
    times = [time for _, chunks in lines.values() for _, time in chunks if time is not None]
    dated = 2 * sum(time >= _EARLIEST_DATE for time in times) >= len(times) > 0

    found, cut_off = [], []
    for number, (seed, chunks) in lines.items():
        timed = [(user, time) for user, time in chunks if time is not None]
        shares = [(user, time) for user, time in timed if time >= _EARLIEST_DATE or not dated]
        if len(shares) < len(chunks):
            if shares != chunks[:-1]:
                raise fault(path, number, "a time is not a Unix time, though most in the file are")
            cut_off.append(number)
        if seed is not None and (shares or not dated):
            shares.insert(0, (seed, min(time for _, time in shares) if dated else 0))
        start = 0 if dated else starts.of(str(number))
        found += [Share(user, str(number), start + time) for user, time in shares]
    if cut_off:
        log.warning(
            "%s: the last chunk of %d line(s) is cut off and left out, first on line %d",
            *(path, len(cut_off), cut_off[0]),
        )
    caveat = _CASCADES_CAVEAT if dated else f"{_CASCADES_CAVEAT} {_NO_DATES}"
    return _assemble(folder, found, _read_follows(folder / "edges.txt", reading), caveat)


def _parse_line(path: Path, number: int, text: str) -> tuple[str | None, list[tuple[str, int | None]]]:
    """The seed user, if any, and each chunk's user and time. Only the last chunk can lack its time."""
    chunks = [words for chunk in text.split(",") if (words := chunk.split())]
    seed = chunks[0].pop(0) if chunks and len(chunks[0]) == 3 else None
    shares = []
    for place, words in enumerate(chunks, 1):
        time = _microseconds(words[1]) if len(words) == 2 else None
        # A cut can only shorten a chunk: it leaves the user, or the start of a number such as `1.28e+`.
        is_stub = len(words) == 1 or (len(words) == 2 and _microseconds(words[1] + "0") is not None)
        if time is None and not (is_stub and place == len(chunks)):
            found = " ".join(words)[:80]
            raise fault(path, number, f"chunk {place} should be a user and seconds, not {found!r}")
        shares.append((words[0], time))
    return seed, shares
