"""The value of one record of the state topic, and the way from records to checkpoints."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import msgspec
import zstandard

from scheduler.core.errors import InputError
from scheduler.formats.state import version1, version3
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.times import format_duration

VERSION = 3


class Identity(msgspec.Struct, frozen=True):
    """The options that a group's state was written with, and can only be continued with."""

    shards: int
    tick: int
    clock: str
    input_topic: str
    #: The output topic may change. It is stored only to tell `reshard` where a transaction may hang.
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
    """One record of the state topic: a checkpoint, or a part of a large one."""

    version: int
    identity: Identity
    #: The offset from which a restore reads. `start_key` is the key of the record there.
    start: int
    #: Whether `data` ends a checkpoint.
    last: bool
    data: bytes
    start_key: int = 0
    #: Every record with a key below this has been deleted.
    deleted: int = 0
    #: Set by `reshard`, which copies checkpoints without decoding them: their format version, and the shard
    #: and shard count whose users they are valid for.
    copied: tuple[int, int, int] | None = None


class _Versioned(msgspec.Struct):
    version: int


def encode_piece(piece: Piece) -> bytes:
    return msgspec.msgpack.encode(piece)


def decode_piece(value: bytes) -> Piece:
    with _decode_errors_translated():
        if (version := msgspec.msgpack.decode(value, type=_Versioned).version) in range(1, VERSION + 1):
            return msgspec.msgpack.decode(value, type=Piece)
    raise InputError(
        f"this group's state is in format {version}, and this release reads formats up to {VERSION}. "
        "Run the release that wrote it or a later one, or start afresh under a new --group"
    )


def encode_checkpoint(checkpoint: ShardCheckpoint) -> bytes:
    return zstandard.ZstdCompressor(level=1, write_checksum=True).compress(version3.encode(checkpoint))


def decode_checkpoints(stored: Iterable[tuple[int, bytes]]) -> Iterator[ShardCheckpoint]:
    """Decode (version, bytes) pairs, in the order written. A version 1 checkpoint yields several."""
    first_version = version1.Reader()
    for version, data in stored:
        with _decode_errors_translated():
            if version == 1:
                yield from first_version.decode(zstandard.decompress(data))
            else:
                yield version3.decode(zstandard.decompress(data), version)


@contextmanager
def _decode_errors_translated() -> Iterator[None]:
    try:
        yield
    except (msgspec.DecodeError, zstandard.ZstdError) as error:
        raise InputError(
            f"the state topic holds something that is not our state ({error}): use a new --group"
        ) from None
