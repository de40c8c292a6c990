"""One shard's checkpoints, in its partition of a compacted topic.

Checkpoints are cut into records with consecutive keys, and the last record says where a restore starts. That
moves up to the beginning of a snapshot once the snapshot is complete and nothing queued before it is unsent.
The keys before it then get tombstones, a few to a transaction, which needs no right but to write. Recovery
does not wait for compaction.
"""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple, TypeAlias, cast

import msgspec

from scheduler.core.errors import InputError
from scheduler.core.limits import DEFAULT_LIMITS, Limits
from scheduler.core.network.live_graph import ShardId
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.state.pieces import (
    VERSION,
    Identity,
    Piece,
    decode_checkpoints,
    decode_piece,
    encode_checkpoint,
    encode_piece,
)
from scheduler.transport.kafka.clients.base import PATIENCE, ClusterError, Consumer
from scheduler.transport.kafka.cluster import Cluster

#: Compaction leaves a partition's newest segment alone, so segments are kept small. No reader needs a
#: tombstone.
TOPIC_CONFIGS = {
    "cleanup.policy": "compact",
    "segment.bytes": str(64 << 20),
    "delete.retention.ms": "3600000",
}

#: Half of Kafka's default limit on a record.
PIECE_BYTES = 512 * 1024
#: Restoring a checkpoint, however small, takes about as long as restoring this many bytes more.
_CHECKPOINT_WEIGHT = 4 * 1024
_TOMBSTONES_AT_ONCE = 32
#: Bytes of a record that are not its piece of a checkpoint.
_PIECE_HEADER = 1024

Records: TypeAlias = list[tuple[bytes, bytes | None]]


class Stored(NamedTuple):
    """A checkpoint that has not been opened."""

    version: int
    data: bytes
    #: If `reshard` copied it: the users it is for, as a shard and a count of shards.
    part: ShardId | None = None


class ReshardedError(Exception):
    """The log holds what `reshard` copied, which is not a shard's own state yet."""


@dataclass
class _Snapshot:
    """The latest that this owner began, or else the one that it found complete."""

    offset: int
    key: int
    complete: bool = False
    #: Its own weight, with the differences that came meanwhile; and that of the differences after it.
    weight: int = 0
    differences: int = 0
    #: The deliveries that were queued from its beginning on.
    queued: int = 0

    def add(self, checkpoint: ShardCheckpoint, size: int) -> None:
        if self.complete:
            self.differences += size + _CHECKPOINT_WEIGHT
        else:
            self.weight += size + _CHECKPOINT_WEIGHT
        self.complete = checkpoint.state.complete
        self.queued += sum(map(len, checkpoint.queued))


class CheckpointLog:
    def __init__(
        self,
        cluster: Cluster,
        topic: str,
        shard: int,
        identity: Identity | None,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        """Without an `identity`, reading takes on the stored one."""
        self.topic, self.partition, self.identity = topic, shard, identity
        #: No record holds more of a checkpoint than this.
        self._piece_bytes = PIECE_BYTES
        self._cluster, self.limits = cluster, limits
        #: As in `Piece`. Then the next key, and an offset that no record is at or after.
        self._start = self._start_key = self._deleted = self._key = self._end = 0
        self._snapshot: _Snapshot | None = None

    def fit(self, record_bytes: int) -> None:
        """Keep each record's key and value within this size."""
        self._piece_bytes = min(PIECE_BYTES, record_bytes - _PIECE_HEADER)

    def check(self) -> None:
        """Raise `InputError` if what is stored cannot be continued. Safe while another process owns it."""
        with closing(self._cluster.client.consumer(self.topic)) as consumer:
            self._last_piece(consumer, consumer.ends([self.partition])[self.partition])

    def stored(self) -> Iterator[Stored]:
        """All that a restore needs, oldest first. Fence the previous owner first."""
        # A committed reader's idea of the end stops short of a transaction whose marker is on its way.
        with closing(self._cluster.client.consumer(self.topic, committed=False)) as consumer:
            self._end = consumer.ends([self.partition])[self.partition]
        with closing(self._cluster.client.consumer(self.topic)) as consumer:
            if not (found := self._last_piece(consumer, self._end)):
                return
            last_key, last = found
            self._start, self._deleted = last.start, last.deleted
            self._start_key = self._key = last.start_key
            parts: list[bytes] = []
            for key, value in self._records(consumer, last.start, self._end):
                if key != self._key:
                    break
                self._key += 1
                parts.append((piece := decode_piece(value)).data)
                if piece.last:
                    data, parts = b"".join(parts), []
                    yield (
                        Stored(piece.copied[0], data, piece.copied[1:])
                        if piece.copied
                        else Stored(piece.version, data)
                    )
            if parts or self._key != last_key + 1:
                raise self._incomplete()

    def read(self) -> Iterator[ShardCheckpoint]:
        """The same, opened. Raises `ReshardedError` before it gives any, or not at all."""
        size, snapshots = 0, 0

        def sized() -> Iterator[tuple[int, bytes]]:
            nonlocal size
            for version, data, part in self.stored():
                if part:
                    raise ReshardedError
                size = len(data)
                yield version, data

        found = _Snapshot(0, 0)
        for checkpoint in decode_checkpoints(sized()):
            snapshots += checkpoint.state.begins
            found.add(checkpoint, size)
            yield checkpoint
        # An unfinished snapshot cannot be taken up again, and format 1 is replaced as soon as possible.
        if found.complete and snapshots == 1:
            self._snapshot = replace(found, offset=self._start, key=self._start_key)

    @property
    def wants_snapshot(self) -> bool:
        snapshot = self._snapshot
        if snapshot is None:
            return True
        threshold = max(snapshot.weight / 2, self.limits.bytes_before_snapshot)
        return snapshot.key == self._start_key and snapshot.differences > threshold

    @property
    def has_snapshot_work(self) -> bool:
        return not (self._snapshot and self._snapshot.complete) or self._deleted < self._start_key

    def records(self, checkpoint: ShardCheckpoint) -> Records:
        """The keys and values to write, in one transaction. Call `written` once it has committed."""
        data = encode_checkpoint(checkpoint)
        if checkpoint.state.begins or not self._snapshot:
            self._snapshot = _Snapshot(self._end, self._key)
        snapshot = self._snapshot
        snapshot.add(checkpoint, len(data))
        if snapshot.complete and checkpoint.owed <= snapshot.queued:
            self._start, self._start_key = snapshot.offset, snapshot.key
        doomed = range(self._deleted, self._start_key)[:_TOMBSTONES_AT_ONCE]
        self._deleted += len(doomed)
        return [*((b"%d" % key, None) for key in doomed), *self.pieces(Stored(VERSION, data))]

    def pieces(self, stored: Stored) -> Records:
        """As `records`, for a checkpoint as it is stored."""
        version, data, part = stored
        header = Piece(
            VERSION,
            cast(Identity, self.identity),
            self._start,
            True,
            b"",
            self._start_key,
            self._deleted,
            part and (version, *part),
        )
        records: Records = []
        for at in range(0, len(data) or 1, self._piece_bytes):
            piece = msgspec.structs.replace(
                header, last=at + self._piece_bytes >= len(data), data=data[at : at + self._piece_bytes]
            )
            records.append((b"%d" % self._key, encode_piece(piece)))
            self._key += 1
        return records

    def written(self, last_offset: int) -> None:
        self._end = last_offset + 1

    def _last_piece(self, consumer: Consumer, end: int) -> tuple[int, Piece] | None:
        """Markers and aborted records may follow it, so look back further and further."""
        first = consumer.starts([self.partition])[self.partition]
        span = 4
        while end > first:
            start = max(end - span, first)
            if records := list(self._records(consumer, start, end)):
                key, value = records[-1]
                piece = decode_piece(value)
                self.identity = self.identity or piece.identity
                self.identity.require(piece.identity)
                if piece.start < first:
                    raise self._incomplete()
                return key, piece
            end, span = start, 4 * span
        if first > 0:
            raise self._incomplete()
        return None

    def _records(self, consumer: Consumer, start: int, end: int) -> Iterator[tuple[int, bytes]]:
        """The committed records between two offsets, without tombstones."""
        consumer.assign({self.partition: start})
        position, deadline = start, time.monotonic() + PATIENCE
        # The log ends in a marker, which is never returned, so only the position shows that it is over.
        while position < end:
            for record in chain.from_iterable(consumer.poll(0.02)):
                if record.offset < end and record.value is not None:
                    yield int(record.key) if record.key and record.key.isdigit() else -1, record.value
            if (reached := consumer.position(self.partition, 1)) > position:
                position, deadline = reached, time.monotonic() + PATIENCE
            elif time.monotonic() > deadline:
                raise ClusterError(
                    f"reading {self.topic} partition {self.partition} has stalled at "
                    f"offset {position}. If this repeats while Kafka is well, a transaction hangs there: "
                    "look for it with kafka-transactions.sh find-hanging"
                )

    def _incomplete(self) -> InputError:
        return InputError(
            f"part of the state in {self.topic} partition {self.partition} has been "
            "deleted; its cleanup.policy must be compact alone. Restore the topic from a copy, or start "
            "afresh under a new --group, which sends the retained input's prebunks again with the same ids"
        )
