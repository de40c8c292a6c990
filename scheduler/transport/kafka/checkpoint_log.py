"""One shard's checkpoints, in its partition of a compacted topic.

Checkpoints are cut into records with consecutive keys, and the last record says where a restore starts. That
moves up to the beginning of a snapshot once the snapshot is complete and nothing queued before it is unsent.
The keys before it then get tombstones, a few to a transaction, which needs only the Write ACL. Recovery
does not wait for compaction.

An erased id is named by no checkpoint after its erasure's. A *purge* removes the earlier ones within the
deadline, `Identity.erase_within`:

1. Half of the deadline after the oldest such erasure, a snapshot begins. It serves all erasures until then.
2. The keys before that snapshot get their tombstones.
3. The broker compacts them, but only once their segment is closed. The first write that finds a segment a
   quarter of the deadline old closes it, so even an idle shard commits every sixteenth of the deadline.

Each record has the time of the oldest erasure that is not past step 2, so a new owner keeps to the deadline.
"""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeAlias, cast

import msgspec

from scheduler.core.errors import InputError
from scheduler.core.limits import DEFAULT_LIMITS, Limits
from scheduler.core.units import SECOND
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.state.pieces import (
    VERSION,
    Identity,
    Piece,
    Stored,
    decode_checkpoints,
    decode_piece,
    encode_checkpoint,
    encode_piece,
)
from scheduler.transport.kafka.clients.base import REQUEST_TIMEOUT, ClusterError, Consumer
from scheduler.transport.kafka.cluster import Cluster

#: Compaction leaves a partition's newest segment alone, so segments are kept small. No reader needs a
#: tombstone.
TOPIC_CONFIGS = {
    "cleanup.policy": "compact",
    "segment.bytes": str(64 << 20),
    "delete.retention.ms": "3600000",
}

#: The most bytes of a checkpoint in one record: half of Kafka's default limit.
PIECE_BYTES = 512 * 1024
#: Restoring a checkpoint, however small, takes about as long as restoring this many bytes more.
_CHECKPOINT_OVERHEAD = 4 * 1024
#: The most tombstones in a transaction: normally, and in a purge.
_TOMBSTONES_AT_ONCE, _TOMBSTONES_IN_A_PURGE = 32, 1_000
#: Bytes of a record that are not its piece of a checkpoint.
_PIECE_HEADER = 2048

Records: TypeAlias = list[tuple[bytes, bytes | None]]


def purge_configs(erase_within: int) -> dict[str, str]:
    """The highest values of the state topic's configs with which a purge meets this deadline."""
    return dict.fromkeys(("max.compaction.lag.ms", "segment.ms"), str(erase_within // 4_000))


class UnmergedError(Exception):
    """The log holds what `reshard` or `import` copied, which is not a shard's own state yet."""


class IncompleteError(InputError):
    """Records are missing. Unless the owner is fenced, it may have deleted them while they were read."""


@dataclass
class _Snapshot:
    """The latest snapshot that this owner began, or else the complete one that it restored."""

    offset: int
    key: int
    complete: bool = False
    #: The bytes of the checkpoints up to the one that completed the snapshot, with their overhead.
    size: int = 0
    #: The bytes of the checkpoints after that one, with their overhead.
    size_since: int = 0
    #: The number of deliveries that were queued since the snapshot began.
    queued: int = 0
    #: The wall time of the first erasure since the snapshot began.
    erased_at: int | None = None

    def add(self, checkpoint: ShardCheckpoint, size: int) -> None:
        if self.complete:
            self.size_since += size + _CHECKPOINT_OVERHEAD
        else:
            self.size += size + _CHECKPOINT_OVERHEAD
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
        """Without an `identity`, the stored one is adopted when the log is read."""
        self.topic, self.partition, self.identity = topic, shard, identity
        self._piece_bytes = PIECE_BYTES
        self._cluster, self.limits = cluster, limits
        #: The offset and the key of the record at which a restore starts.
        self._start = self._start_key = 0
        #: Every key below this one has a tombstone.
        self._deleted = 0
        self._next_key = 0
        #: No record is at or after this offset.
        self._end_offset = 0
        self._snapshot: _Snapshot | None = None
        #: As in `Piece`.
        self.erased_at: int | None = None
        self._written_at = time.monotonic()
        #: True from finding copies until the first checkpoint of their merge.
        self._is_unmerged = False

    def set_erasure_key(self, key: bytes) -> None:
        self.identity = msgspec.structs.replace(self._own_identity, erasure_key=key)

    def limit_record_size(self, size: int) -> None:
        """Keep each record's key and value within this many bytes."""
        self._piece_bytes = min(PIECE_BYTES, size - _PIECE_HEADER)

    def check(self) -> Identity | None:
        """The stored identity, if any. Raises `InputError` if it does not suit. Safe beside the owner."""
        with closing(self._cluster.client.consumer(self.topic)) as consumer:
            found = self._last_piece(consumer, consumer.end_offsets([self.partition])[self.partition])
        return found[1].identity if found else None

    def latest(self) -> Stored | None:
        """The last checkpoint, read without those before it. Safe beside the owner."""
        pieces: list[Piece] = []
        with closing(self._cluster.client.consumer(self.topic)) as consumer:
            for _, piece in self._backwards(consumer, consumer.end_offsets([self.partition])[self.partition]):
                if pieces and piece.last:
                    break
                pieces.append(piece)
        return _joined(pieces[::-1]) if pieces else None

    def stored(self, *, fenced: bool = True) -> Iterator[Stored]:
        """The encoded checkpoints that a restore needs, oldest first. Fence the previous owner first.

        Or pass `fenced=False`, to read what is committed while the owner goes on.
        """
        # The last stable offset would stop short of a transaction whose marker is still in flight.
        with closing(self._cluster.client.consumer(self.topic, committed=not fenced)) as consumer:
            self._end_offset = consumer.end_offsets([self.partition])[self.partition]
        with closing(self._cluster.client.consumer(self.topic)) as consumer:
            if not (found := self._last_piece(consumer, self._end_offset)):
                return
            last_key, last = found
            self._start, self._deleted = last.start, last.deleted
            self._start_key = self._next_key = last.start_key
            pieces: list[Piece] = []
            for key, value in self._records(consumer, last.start, self._end_offset):
                if key != self._next_key:
                    break
                self._next_key += 1
                pieces.append(piece := decode_piece(value))
                if piece.last:
                    stored, pieces = _joined(pieces), []
                    yield stored
            if pieces or self._next_key != last_key + 1:
                raise self._incomplete()

    def read(self) -> Iterator[ShardCheckpoint]:
        """The decoded checkpoints, oldest first. `UnmergedError` is raised only before the first."""
        size, snapshots = 0, 0

        def sized() -> Iterator[tuple[int, bytes]]:
            nonlocal size
            for version, data, part, _ in self.stored():
                if part:
                    self._is_unmerged = True
                    raise UnmergedError
                size = len(data)
                yield version, data

        found = _Snapshot(0, 0)
        for checkpoint in decode_checkpoints(sized()):
            snapshots += checkpoint.state.begins
            found.add(checkpoint, size)
            yield checkpoint
        # An unfinished snapshot cannot be resumed, and format 1 is replaced as soon as possible.
        if found.complete and snapshots == 1:
            self._snapshot = replace(found, offset=self._start, key=self._start_key, erased_at=self.erased_at)

    @property
    def wants_snapshot(self) -> bool:
        snapshot = self._snapshot
        if snapshot is None:
            return True
        threshold = max(snapshot.size / 2, self.limits.bytes_before_snapshot)
        is_due = snapshot.size_since > threshold or self._is_purge_due(snapshot.erased_at)
        return snapshot.complete and snapshot.key == self._start_key and is_due

    @property
    def has_snapshot_work(self) -> bool:
        if not (self._snapshot and self._snapshot.complete) or self._deleted < self._start_key:
            return True
        is_idle = (time.monotonic() - self._written_at) * SECOND > self._own_identity.erase_within / 16
        return is_idle or self._is_purge_due(self._snapshot.erased_at)

    def records(self, checkpoint: ShardCheckpoint) -> Records:
        """The keys and values to write, in one transaction. Call `committed` after it."""
        data = encode_checkpoint(checkpoint)
        if checkpoint.state.begins or not self._snapshot:
            self._snapshot = _Snapshot(self._end_offset, self._next_key)
        snapshot = self._snapshot
        snapshot.add(checkpoint, len(data))
        if len(checkpoint.state.erased):
            snapshot.erased_at = snapshot.erased_at or time.time_ns() // 1000
        elif self._is_unmerged and checkpoint.queued and len(checkpoint.state.erasures.dates):
            # A merge stores the owed deliveries again, and they may name someone who has since been erased.
            snapshot.erased_at = self.erased_at or time.time_ns() // 1000
        self._is_unmerged = False
        if snapshot.complete and checkpoint.owed <= snapshot.queued:
            self._start, self._start_key = snapshot.offset, snapshot.key
        most = _TOMBSTONES_IN_A_PURGE if self._is_purge_due(self.erased_at) else _TOMBSTONES_AT_ONCE
        obsolete = range(self._deleted, self._start_key)[:most]
        self._deleted += len(obsolete)
        if self._deleted == snapshot.key or not self.erased_at:
            self.erased_at = snapshot.erased_at
        self._written_at = time.monotonic()
        return [*((b"%d" % key, None) for key in obsolete), *self.pieces(Stored(VERSION, data))]

    def pieces(self, stored: Stored) -> Records:
        """Cut an encoded checkpoint into records with consecutive keys."""
        version, data, part, origin = stored
        header = Piece(
            *(VERSION, self._own_identity, self._start, True, b"", self._start_key, self._deleted),
            copied=part and (version, *part),
            erased_at=self.erased_at,
            origin=origin,
        )
        records: Records = []
        for at in range(0, len(data) or 1, self._piece_bytes):
            end = at + self._piece_bytes
            piece = msgspec.structs.replace(header, last=end >= len(data), data=data[at:end])
            records.append((b"%d" % self._next_key, encode_piece(piece)))
            self._next_key += 1
        return records

    def committed(self, last_offset: int) -> None:
        self._end_offset = last_offset + 1

    @property
    def _own_identity(self) -> Identity:
        return cast(Identity, self.identity)

    def _is_purge_due(self, erased_at: int | None) -> bool:
        wait = self._own_identity.erase_within // 2
        return erased_at is not None and time.time_ns() // 1000 >= erased_at + wait

    def _last_piece(self, consumer: Consumer, end: int) -> tuple[int, Piece] | None:
        """The last committed record's key and piece, once its identity is found to suit."""
        found = next(self._backwards(consumer, end), None)
        if found:
            stored, self.erased_at = found[1].identity, found[1].erased_at
            self.identity = self.identity or stored
            self.identity.require(stored)
            self.set_erasure_key(stored.erasure_key)
        if (found[1].start if found else 0) < consumer.start_offsets([self.partition])[self.partition]:
            raise self._incomplete()
        return found

    def _backwards(self, consumer: Consumer, end: int) -> Iterator[tuple[int, Piece]]:
        """The committed records before an offset, newest first. It passes markers and aborted records."""
        first, span = consumer.start_offsets([self.partition])[self.partition], 4
        while end > first:
            start = max(end - span, first)
            for key, value in reversed(list(self._records(consumer, start, end))):
                yield key, decode_piece(value)
            end, span = start, 4 * span

    def _records(self, consumer: Consumer, start: int, end: int) -> Iterator[tuple[int, bytes]]:
        """The committed records between two offsets, without tombstones."""
        consumer.assign({self.partition: start})
        position, deadline = start, time.monotonic() + REQUEST_TIMEOUT
        # The log ends in a marker, which is never returned, so only the position shows that it is over.
        while position < end:
            for record in chain.from_iterable(consumer.poll(0.02)):
                if record.offset < end and record.value is not None:
                    yield int(record.key) if record.key and record.key.isdigit() else -1, record.value
            if (reached := consumer.position(self.partition, 1)) > position:
                position, deadline = reached, time.monotonic() + REQUEST_TIMEOUT
            elif time.monotonic() > deadline:
                raise ClusterError(
                    f"reading {self.topic} partition {self.partition} has stalled at "
                    f"offset {position}. If this repeats while Kafka is healthy, a transaction hangs there: "
                    "look for it with kafka-transactions.sh find-hanging"
                )

    def _incomplete(self) -> IncompleteError:
        return IncompleteError(
            f"part of the state in {self.topic} partition {self.partition} has been "
            "deleted; its cleanup.policy must be compact alone. Give your latest export to "
            "prebunk-scheduler import: a group with no state would not know who has opted out"
        )


def _joined(pieces: list[Piece]) -> Stored:
    data, last = b"".join(piece.data for piece in pieces), pieces[-1]
    if last.copied:
        return Stored(last.copied[0], data, last.copied[1:], last.origin)
    return Stored(last.version, data)
