"""Large graphs kept in binary form, so that a restart does not parse their text again.

An entry is keyed by the file's bytes, the reading options and the reader's own source, so it cannot be
stale. Whatever goes wrong with the cache, the file is simply parsed.
"""

import hashlib
import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from scheduler.core.errors import InputError
from scheduler.core.network import loaded_graph
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.reading import Reading
from scheduler.formats.records.writing import replacing

MAX_ENTRIES = 4

_ENTRY = f"graph-{'[0-9a-f]' * 16}-*.npz"
_log = logging.getLogger(__name__)


def cached(path: Path, reading: Reading, parse: Callable[[Path, Reading], LoadedGraph]) -> LoadedGraph:
    """What `parse` gives, warnings included."""
    stamp = _stamp(path, reading)
    if reading.cache is None or stamp is None or (entry := _entry(reading.cache, path, reading)) is None:
        return parse(path, reading)
    if (graph := _load(entry, reading)) is not None:
        return graph
    warnings: list[str] = []

    def warn(text: str) -> None:
        warnings.append(text)
        reading.warn(text)

    graph = parse(path, replace(reading, warn=warn))
    if _stamp(path, reading) == stamp:  # Else the bytes that were hashed may not be those that were parsed.
        try:
            _store(entry, graph, warnings)
        except (OSError, InputError) as error:
            _log.info("the graph is not cached, so the next start parses it again: %s", error)
    return graph


def _stamp(path: Path, reading: Reading) -> tuple[int, ...] | None:
    """None for a file that is small or missing, or a pipe, which can be read only once."""
    with suppress(OSError):
        status = path.stat()
        if path.is_file() and status.st_size >= reading.limits.min_cached_bytes:
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def _entry(folder: Path, path: Path, reading: Reading) -> Path | None:
    try:
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256")
        for source in [*sorted(Path(__file__).parents[1].rglob("*.py")), Path(loaded_graph.__file__)]:
            digest.update(source.read_bytes())
    except OSError:
        return None
    # The path as it was given is part of each warning.
    options = str(path), reading.edge_direction, reading.encoding, sorted(reading.fields.items())
    digest.update(ascii(options).encode())
    place = hashlib.sha256(bytes(path.absolute())).hexdigest()[:16]
    return folder / f"graph-{place}-{digest.hexdigest()[:32]}.npz"


def _load(entry: Path, reading: Reading) -> LoadedGraph | None:
    try:
        with entry.open("rb") as stream, np.load(stream) as arrays:  # The zip format checksums each array.
            offsets, data = pa.py_buffer(arrays["offsets"]), pa.py_buffer(arrays["data"])
            indptr, followers, probability = arrays["indptr"], arrays["followers"], arrays["probability"]
            warnings = json.loads(arrays["warnings"].item())
            other_names = json.loads(arrays["other_names"].item())
        ids = pa.StringArray.from_buffers(len(indptr) - 1, offsets, data)
        ids.validate(full=True)
    except FileNotFoundError:
        return None
    except Exception as error:  # Damage shows as many kinds of error, and the remedy is the same for all.
        _log.info("%s cannot be used, so the graph is parsed again: %r", entry, error)
        return None
    with suppress(OSError):
        entry.touch()
    for text in warnings:
        reading.warn(text)
    return LoadedGraph(ids, indptr, followers, probability if len(probability) else None, other_names)


def _store(entry: Path, graph: LoadedGraph, warnings: list[str]) -> None:
    folder = entry.parent
    folder.mkdir(0o700, parents=True, exist_ok=True)  # Who follows whom is personal data.
    _, offsets, data = pa.concat_arrays([graph.ids]).buffers()
    with replacing(entry) as stream:
        np.savez(
            stream,
            offsets=np.frombuffer(offsets, np.uint8),
            data=np.frombuffer(data or b"", np.uint8),
            indptr=graph.indptr,
            followers=graph.followers,
            probability=np.zeros(0) if graph.probability is None else graph.probability,
            warnings=json.dumps(warnings),
            other_names=json.dumps(graph.other_names).encode(),
        )
    same_file = entry.name.rpartition("-")[0]
    others = sorted(set(folder.glob(_ENTRY)) - {entry}, key=lambda other: -other.stat().st_mtime)
    kept = [other for other in others if not other.name.startswith(same_file)][: MAX_ENTRIES - 1]
    # A process that was killed while writing leaves its temporary file behind.
    parts = folder.glob(f".{_ENTRY}.*.part")
    abandoned = [part for part in parts if part.stat().st_mtime < time.time() - 600]
    for other in {*others, *abandoned} - set(kept):
        other.unlink(missing_ok=True)
