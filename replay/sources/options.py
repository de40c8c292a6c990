"""SOURCE on the command line: two plain files, or a dataset whose layout is recognised."""

from pathlib import Path

from replay.recording import Recording
from replay.sources.datasets import DEFAULT_STARTS, Starts, is_wico, read_cascades, read_wico
from replay.sources.parts import Part, part_of
from scheduler.core.errors import InputError
from scheduler.formats.files.events import read_events
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.options import Duration, Options, option

#: The files that may be read from the top of a dataset's folder.
DATASET_FILES = ("graph.csv", "events.jsonl", "cascades.txt", "edges.txt", "nodes.csv")


class SourceOptions(Options):
    panel = "Source"
    rivals = (("dataset", "graph"), ("dataset", "events"))

    graph: Path | None = option(None, "Who follows whom: CSV of follower,followee.")
    events: Path | None = option(None, "What happened: JSON Lines, or CSV of user,claim,time.")
    dataset: Path | None = option(
        None,
        "Instead of both: WICO (its root, a class or a cascade), or cascades.txt with edges.txt.",
        metavar="DIR",
    )
    window: Duration = option(DEFAULT_STARTS.window, "A dataset's undated cascades start within this time.")
    seed: int = option(DEFAULT_STARTS.seed, "Decides whatever is drawn at random.", ge=0)
    all_classes: bool = option(False, "At WICO's root, also read the class that is not misinformation.")
    part: str | None = option(
        None, "Only some of the claims: 1/3 is a random third, and 2-3/3 the rest.", metavar="A-B/N"
    )


def load(source: SourceOptions, reading: Reading = DEFAULT_READING) -> Recording:
    part = Part.parse(source.part) if source.part else None
    if source.graph and source.events and not source.dataset:
        graph = read_graph(source.graph, reading)
        recording = Recording(graph, read_events(source.events, reading), source.events.name)
    elif source.dataset and not (source.graph or source.events):
        recording = _read_dataset(source.dataset, source, reading)
    else:
        raise InputError("give either --graph FILE and --events FILE, or --dataset DIR")
    return part_of(recording, part, source.seed) if part else recording


def _read_dataset(folder: Path, source: SourceOptions, reading: Reading) -> Recording:
    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")
    starts = Starts(source.window, source.seed)
    if (folder / "cascades.txt").is_file():
        return read_cascades(folder, starts, reading)
    if (folder / "graph.csv").is_file() and (folder / "events.jsonl").is_file():
        graph = read_graph(folder / "graph.csv", reading)
        return Recording(graph, read_events(folder / "events.jsonl", reading), folder.resolve().name)
    if is_wico(folder):
        return read_wico(folder, starts, reading, all_classes=source.all_classes)
    raise InputError(
        f"{folder}: not a known layout. Expected WICO's [CLASS/][N/]nodes.csv with edges.txt, "
        "cascades.txt with edges.txt, or graph.csv with events.jsonl"
    )
