"""From a path to bytes: the part files of a folder, and a file's compression."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

from scheduler.core.errors import InputError
from scheduler.core.limits import Limits
from scheduler.formats.limits import MAX_EXPANSION

#: Subfolders that mark a folder as unsafe to read: some of its files are deleted or unfinished.
_NOT_PLAIN_PARTS = {
    "_delta_log": "a Delta table; export it with a plain write",
    ".hoodie": "a Hudi table; export it with a plain write",
    "metadata": "an Iceberg table; export it with a plain write",
    "_temporary": "still being written, or its job failed: it has _temporary in it",
}


def part_files(path: Path) -> list[Path]:
    """A file itself, or a folder's parts by name. Markers and checksums begin with `_` or a dot."""
    if not path.is_dir():
        return [path]
    try:
        children = sorted(path.iterdir())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    parts = []
    for child in children:
        if child.is_dir() and child.name in _NOT_PLAIN_PARTS:
            raise InputError(f"{path}: this is {_NOT_PLAIN_PARTS[child.name]}")
        if child.name.startswith(("_", ".")):
            continue
        if child.is_dir() and (child.is_symlink() or "=" not in child.name):
            raise InputError(
                f"{path}: it has the folder {child.name}; give a file, or a folder of part files"
            )
        parts += part_files(child)
    if not parts and "=" not in path.name:
        raise InputError(f"{path}: the folder has no part files")
    return parts


def check_expansion(path: Path, packed: int, unpacked: int, limits: Limits) -> None:
    if unpacked > max(free := limits.free_expansion_bytes, MAX_EXPANSION * packed):
        raise InputError(
            f"{path}: it expands to over {free >> 20} MiB and over {MAX_EXPANSION} times its "
            "size, which is the limit; if it is sound, save it as plain text without compression"
        )


def read_chunks(path: Path, limits: Limits) -> Iterator[bytes]:
    """In one pass, so that the file may be a pipe. Compression is told by the first bytes."""
    try:
        with Path(path).open("rb") as raw:
            magic = raw.peek(10)
            if unpack := next((unpack for sign, unpack in _PACKINGS if magic.startswith(sign)), None):
                packed = _Counted(raw)
                chunks = iter(partial(unpack(packed).read, limits.block_bytes), b"")
                yield from _within_limit(path, packed, chunks, limits)
            else:
                yield from iter(partial(raw.read, limits.block_bytes), b"")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"the compressed data is damaged or cut off ({error})"
        raise InputError(f"{path}: {cause}") from None


class _Counted:
    """Counts the bytes read from a stream, since a pipe has no `tell`."""

    closed = False

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.count = stream, 0

    def read(self, size: int = -1) -> bytes:
        data = self._stream.read(size)
        self.count += len(data)
        return data

    def close(self) -> None:
        """The stream is closed by whoever opened it."""


def _within_limit(path: Path, packed: _Counted, chunks: Iterable[bytes], limits: Limits) -> Iterator[bytes]:
    """Chunks are held back while the ratio is too high, so that a refusal does not wait for their parsing."""
    held, unpacked = [], 0
    for chunk in chunks:
        held.append(chunk)
        unpacked += len(chunk)
        check_expansion(path, packed.count, unpacked, limits)
        if unpacked <= MAX_EXPANSION * packed.count:
            yield from held
            held = []
    yield from held


def _zstandard(stream: Any) -> Any:
    """Arrow's reader, unlike the zstandard package's, notices a file that is cut off."""
    import pyarrow as pa

    source = pa.CompressedInputStream(pa.PythonFile(stream, "r"), "zstd")
    # Its own `read` leaks the result's memory when the data is damaged.
    return SimpleNamespace(read=lambda size: source.read_buffer(size).to_pybytes())


_PACKINGS: tuple[tuple[bytes | tuple[bytes, ...], Callable[[Any], Any]], ...] = (
    (b"\x1f\x8b", lambda stream: gzip.GzipFile(fileobj=stream, mode="rb")),
    (tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)), bz2.BZ2File),
    (b"\xfd7zXZ", lzma.LZMAFile),
    # The second is a frame to skip, with which pzstd begins.
    ((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), _zstandard),
)
