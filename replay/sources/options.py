"""SOURCE on the command line: two plain files, or a dataset whose layout is recognised."""

from dataclasses import replace
from pathlib import Path

from replay.recording import Recording
from replay.sources.datasets import DEFAULT_STARTS, Starts, is_wico, read_cascades, read_wico
from replay.sources.parts import Part, part_of, period_of
from scheduler.core.arrays import Texts
from scheduler.core.contents import Catalogue
from scheduler.core.errors import InputError
from scheduler.core.units import FOREVER, NEVER
from scheduler.formats.agreement.recorded import review
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.files.events import Events, read_recorded, without_true_claims
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.links import Appearances
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.times import parse_time
from scheduler.options import Duration, Options, option
from scheduler.options.groups import CATALOGUE_HELP

#: The files that may be read from the top of a dataset's folder.
DATASET_FILES = ("graph.csv", "events.jsonl", "cascades.txt", "edges.txt", "nodes.csv")


class SourceOptions(Options):
    panel = "Source"
    rivals = (("dataset", "graph"), ("dataset", "events"))

    graph: Path | None = option(None, "Who follows whom: CSV of follower,followee.")
    events: Path | None = option(None, "What happened: JSON Lines, or CSV or Parquet of user,claim,time.")
    dataset: Path | None = option(
        None,
        "Instead of both: WICO (its root, a class or a cascade), or cascades.txt with edges.txt.",
        metavar="DIR",
    )
    catalogue_: Path | None = option(None, CATALOGUE_HELP)
    window: Duration = option(DEFAULT_STARTS.window, "A dataset's undated cascades start within this time.")
    seed: int = option(DEFAULT_STARTS.seed, "Decides whatever is drawn at random.", ge=0)
    all_classes: bool = option(False, "At WICO's root, also read the class that is not misinformation.")
    part: str | None = option(
        None, "Only some of the claims: 1/3 is a random third, and 2-3/3 the rest.", metavar="A-B/N"
    )
    since: str | None = option(None, "Only the shares from this date or time on.", metavar="TIME")
    until: str | None = option(None, "Only the events before this date or time.", metavar="TIME")


def load(
    source: SourceOptions,
    reading: Reading = DEFAULT_READING,
    guarded: Texts | None = None,
    claim_ttl: int | None = None,
    *,
    is_replay: bool = True,
) -> Recording:
    """Read a recording. Inputs whose ids do not match get a warning, or for a replay an error."""
    part = Part.parse(source.part) if source.part else None
    since = parse_time(source.since, reading.date_order) if source.since else NEVER
    until = parse_time(source.until, reading.date_order) if source.until else FOREVER
    if (bool(source.graph), bool(source.events)) != (not source.dataset,) * 2:
        raise InputError("give either --graph FILE and --events FILE, or --dataset DIR")
    catalogue = read_catalogue(source.catalogue_, reading) if source.catalogue_ else Catalogue()
    if source.dataset and not _is_converted(source.dataset):
        recording = _read_dataset(source.dataset, source, reading)
        recording = replace(recording, events=without_true_claims(recording.events, catalogue, reading))
        events = Events(recording.events, 0, recording.unmatched)
    else:
        folder = source.dataset or Path()
        graph = read_graph(source.graph or folder / "graph.csv", reading)
        events = read_recorded(source.events or folder / "events.jsonl", reading, Appearances(catalogue))
        recording = Recording(graph, events.steps, (source.events or folder.resolve()).name)
    review(events, recording.graph, guarded, catalogue, claim_ttl, reading, is_replay=is_replay)
    recording = replace(recording, catalogue=catalogue, unmatched=events.unmatched)
    if source.since or source.until:
        recording = period_of(recording, since, until)
    if catalogue and is_replay:
        reading.warn(
            "a replay with --catalogue knows every review from the start, so it sends some before they were "
            "published. For a backtest, replay the output of `prebunk-scheduler match --posts`"
        )
    return part_of(recording, part, source.seed) if part else recording


def _is_converted(folder: Path) -> bool:
    has = {name for name in DATASET_FILES if (folder / name).is_file()}
    return {"graph.csv", "events.jsonl"} <= has and "cascades.txt" not in has


def _read_dataset(folder: Path, source: SourceOptions, reading: Reading) -> Recording:
    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")
    starts = Starts(source.window, source.seed)
    if (folder / "cascades.txt").is_file():
        return read_cascades(folder, starts, reading)
    if is_wico(folder):
        return read_wico(folder, starts, reading, all_classes=source.all_classes)
    raise InputError(
        f"{folder}: not a known layout. Expected WICO's [CLASS/][N/]nodes.csv with edges.txt, "
        "cascades.txt with edges.txt, or graph.csv with events.jsonl"
    )
