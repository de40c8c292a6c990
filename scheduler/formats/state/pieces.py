"""The value of one record of the state topic, and the way from records to checkpoints."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import msgspec
import zstandard

from scheduler.core.errors import InputError
from scheduler.core.network.live_graph import ShardId
from scheduler.core.units import DAY
from scheduler.formats.state import version1, version3
from scheduler.formats.state.checkpoints import Cursor, ShardCheckpoint
from scheduler.formats.times import format_duration

VERSION = 3
#: The default of `--erase-within`. Dead letters are kept for half of it, which is Kafka's usual week.
ERASE_WITHIN = 14 * DAY
#: A part with no users. A copy for it supplies only what all shards store alike, such as choices and follows.
COMMON_PART: ShardId = (2, 2)


class Identity(msgspec.Struct, frozen=True):
    """The options that a group's state was written with. Those in `flags`, and `shadow`, may not change."""

    shards: int
    tick: int
    clock: str
    input_topic: str
    #: Stored to warn of a change, and to tell `reshard` where a transaction may hang.
    output_topic: str = ""
    shadow: bool = False
    #: `--erase-within`, in microseconds. `reshard` and `import` configure their topics by it.
    erase_within: int = ERASE_WITHIN
    #: The secret key under which every shard hashes erased ids. Empty until this shard has needed it.
    erasure_key: bytes = b""

    def require(self, stored: "Identity") -> None:
        """Raise `InputError`, with the remedy, unless these options can continue from `stored`."""
        for (flag, ours), theirs in zip(self.flags().items(), stored.flags().values(), strict=True):
            if ours != theirs:
                raise InputError(
                    f"this group's state was written with {flag} {theirs}, and cannot be used with {ours}. "
                    f"Go back to {flag} {theirs}, or move the state: run prebunk-scheduler export, and then "
                    f"prebunk-scheduler import with {flag} {ours}"
                )
        if stored.shadow and not self.shadow:
            raise InputError(
                "this is a shadow group, and can never go live: it counts users as prebunked who saw "
                "nothing. Add --shadow, or run prebunk-scheduler export and import to make a live group"
            )
        if self.shadow and not stored.shadow:
            raise InputError(
                "this group is live, and cannot be run with --shadow. To rehearse on a copy of it, run "
                "prebunk-scheduler export, and then prebunk-scheduler import with --shadow"
            )

    def flags(self) -> dict[str, object]:
        tick = format_duration(self.tick)
        return {
            "--shards": self.shards,
            "--tick": tick,
            "--clock": self.clock,
            "--input-topic": self.input_topic,
        }


class Origin(msgspec.Struct, frozen=True):
    """What an exported checkpoint was written under. The group that imports it converts it when it starts."""

    tick: int
    clock: str
    shadow: bool
    input_topic: str
    #: Kafka's id of that topic. Empty if it is not known.
    input_id: str
    exported_at: int

    def read_from(self, topic: str, topic_id: str) -> bool:
        """Whether the checkpoint's offsets are this topic's. Another cluster may use the same name."""
        return topic == self.input_topic and (topic_id == self.input_id or not (topic_id and self.input_id))


class Stored(NamedTuple):
    """A checkpoint that has not been decoded. Empty `data` stands for a shard that has stored nothing."""

    version: int
    data: bytes
    #: For a copy that `reshard` or `import` made, the users that it is for, as an (index, shard count) pair.
    part: ShardId | None = None
    origin: Origin | None = None

    def cursors(self) -> dict[int, Cursor]:
        return dict(next(decode_checkpoints([self[:2]])).cursors) if self.data else {}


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
    #: Set by `reshard` and `import`, which copy checkpoints without decoding them: their format version, and
    #: the shard and shard count whose users they are valid for.
    copied: tuple[int, int, int] | None = None
    #: The wall time of the oldest erasure whose id may still be in a record that has no tombstone.
    erased_at: int | None = None
    #: Set with `copied`, if the checkpoint was imported.
    origin: Origin | None = None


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
        "Run the release that wrote it or a later one"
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
            f"the state topic holds something that is not our state ({error}). Check --group, or "
            "restore the group from an export with prebunk-scheduler import"
        ) from None
