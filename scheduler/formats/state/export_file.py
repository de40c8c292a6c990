"""The file that `export` writes: a group's checkpoints, not decoded, and a checksum.

    the line "prebunk-scheduler export 1"
    a frame for each `Stored`, and then one for the `Manifest`
    the manifest's position
    the SHA-256 of all that

A frame is a length and that many bytes of MessagePack. Lengths and positions are 8 bytes, little-endian.
The manifest comes last because a running group may gain its erasure key while it is being read.
"""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import msgspec

from scheduler.core.errors import InputError
from scheduler.formats.state.pieces import VERSION, Identity, Stored

_FILE_VERSION = 1
_FIRST_LINE = b"prebunk-scheduler export %d\n" % _FILE_VERSION
_NUMBER_BYTES, _CHECKSUM_BYTES, _BLOCK_BYTES = 8, 32, 1 << 20


class Manifest(msgspec.Struct, frozen=True):
    #: The state format of the release that wrote the file. No checkpoint in it has a later one.
    version: int
    identity: Identity
    #: The wall time of the oldest erasure whose id the checkpoints may still name.
    erased_at: int | None


class ExportWriter:
    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._checksum, self._position = stream, hashlib.sha256(), 0
        self._write(_FIRST_LINE)

    def add(self, item: Stored | Manifest) -> None:
        frame = msgspec.msgpack.encode(item)
        self._write(len(frame).to_bytes(_NUMBER_BYTES, "little"))
        self._write(frame)

    def finish(self, manifest: Manifest) -> None:
        position = self._position
        self.add(manifest)
        self._write(position.to_bytes(_NUMBER_BYTES, "little"))
        self._stream.write(self._checksum.digest())

    def _write(self, data: bytes) -> None:
        self._stream.write(data)
        self._checksum.update(data)
        self._position += len(data)


class ExportReader:
    def __init__(self, stream: IO[bytes]) -> None:
        """Verifies the whole file, and raises `InputError` unless it can be imported."""
        self._stream = stream
        if not (found := re.fullmatch(rb"prebunk-scheduler export (\d+)\n", stream.readline(64))):
            raise InputError("it is not a file that prebunk-scheduler export wrote, or its start is damaged")
        _require_readable(int(found[1]), _FILE_VERSION)
        size, checksum = stream.seek(0, os.SEEK_END) - _CHECKSUM_BYTES, hashlib.sha256()
        stream.seek(0)
        for start in range(0, size, _BLOCK_BYTES):
            checksum.update(stream.read(min(_BLOCK_BYTES, size - start)))
        if stream.read() != checksum.digest():
            raise InputError("it is cut short or damaged: its checksum does not match")
        stream.seek(size - _NUMBER_BYTES)
        self._end = stream.seek(self._number())
        self.manifest = msgspec.msgpack.decode(stream.read(self._number()), type=Manifest)
        _require_readable(self.manifest.version, VERSION)

    def __iter__(self) -> Iterator[Stored]:
        """The checkpoints, a part after another. Only one iteration may be under way."""
        self._stream.seek(len(_FIRST_LINE))
        while self._stream.tell() < self._end:
            yield msgspec.msgpack.decode(self._stream.read(self._number()), type=Stored)

    def _number(self) -> int:
        return int.from_bytes(self._stream.read(_NUMBER_BYTES), "little")


@contextmanager
def read_export(path: Path) -> Iterator[ExportReader]:
    with ExitStack() as cleanup:
        try:
            reader = ExportReader(cleanup.enter_context(path.open("rb")))
        except (OSError, InputError, msgspec.DecodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{path}: cannot be imported: {cause}") from None
        yield reader


def _require_readable(version: int, latest: int) -> None:
    if not 1 <= version <= latest:
        raise InputError(f"it is in format {version}, and this release reads formats up to {latest}")
