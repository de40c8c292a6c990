"""The value of one record of the state topic, and the way from records to checkpoints."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import msgspec
import zstandard

from scheduler.core.errors import InputError
from scheduler.formats.state import version1, version2
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.times import format_duration

VERSION = 2


class Identity(msgspec.Struct, frozen=True):
    """The options without which the state would mean something else."""

    shards: int
    tick: int
    clock: str
    input_topic: str
    #: Not a part of it: this only tells `reshard` where a transaction may hang.
    output_topic: str = ""

    def require(self, stored: "Identity") -> None:
        """Raise `InputError`, with the remedy, unless these options can continue from `stored`."""
        for (flag, ours), theirs in zip(self.flags().items(), stored.flags().values(), strict=True):
            if ours != theirs:
                raise InputError(
                    f"this group's state was written with {flag} {theirs}, and cannot be used with {ours}. "
                    f"Go back to {flag} {theirs}, or start afresh under a new --group, which sends the "
                    "retained input's prebunks again with the same ids"
                )

    def flags(self) -> dict[str, object]:
        tick = format_duration(self.tick)
        return {
            "--shards": self.shards,
            "--tick": tick,
            "--clock": self.clock,
            "--input-topic": self.input_topic,
        }


class Piece(msgspec.Struct, frozen=True, omit_defaults=True):
    version: int
    identity: Identity
    #: A restore reads from this offset, and from the record with this key.
    start: int
    #: Whether `data` ends a checkpoint.
    last: bool
    data: bytes
    start_key: int = 0
    #: No key below this has a record any more.
    deleted: int = 0
    #: `reshard` copies checkpoints without opening them. It says which version they are in, and that they
    #: count only for the users of this shard among so many.
    copied: tuple[int, int, int] | None = None


class _Versioned(msgspec.Struct):
    version: int


def encode_piece(piece: Piece) -> bytes:
    return msgspec.msgpack.encode(piece)


def decode_piece(value: bytes) -> Piece:
    with _ours():
        if (version := msgspec.msgpack.decode(value, type=_Versioned).version) in range(1, VERSION + 1):
            return msgspec.msgpack.decode(value, type=Piece)
    raise InputError(
        f"this group's state is in format {version}, and this release reads formats up to {VERSION}. "
        "Run the release that wrote it or a later one, or start afresh under a new --group"
    )


def encode_checkpoint(checkpoint: ShardCheckpoint) -> bytes:
    return zstandard.ZstdCompressor(level=1, write_checksum=True).compress(version2.encode(checkpoint))


def decode_checkpoints(stored: Iterable[tuple[int, bytes]]) -> Iterator[ShardCheckpoint]:
    """From each one's version and bytes, in the order written. One of version 1 comes out as several."""
    first_version = version1.Reader()
    for version, data in stored:
        with _ours():
            if version == 1:
                yield from first_version.decode(zstandard.decompress(data))
            else:
                yield version2.decode(zstandard.decompress(data))


@contextmanager
def _ours() -> Iterator[None]:
    try:
        yield
    except (msgspec.DecodeError, zstandard.ZstdError) as error:
        raise InputError(
            f"the state topic holds something that is not our state ({error}): use a new --group"
        ) from None
