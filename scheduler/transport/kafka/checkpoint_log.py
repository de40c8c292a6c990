"""One shard's checkpoints, in its partition of a compacted topic.

A generation is a snapshot and the differences after it, cut into records whose keys count from 0. The
next generation uses the same keys again, so compaction removes the old one, and that needs no right but
to write. Recovery does not wait for compaction: the last record says where its generation starts.
"""

import time
from collections.abc import Iterator
from contextlib import closing

from scheduler.core.errors import InputError
from scheduler.formats.state.checkpoints import Identity, Piece, decode_piece, encode_piece
from scheduler.transport.kafka.clients.base import PATIENCE, ClusterError, Consumer
from scheduler.transport.kafka.cluster import Cluster

#: Compaction leaves a partition's newest segment alone, so segments are kept small.
TOPIC_CONFIGS = {"cleanup.policy": "compact", "segment.bytes": str(64 << 20)}

#: Half of Kafka's default limit on a record.
PIECE_BYTES = 512 * 1024
#: Restoring a checkpoint, however small, takes about as long as restoring this many bytes more.
_CHECKPOINT_WEIGHT = 4 * 1024
#: A snapshot is not worth writing for differences lighter than this.
_LIGHT = 1024 * 1024


class CheckpointLog:
    def __init__(self, cluster: Cluster, topic: str, shard: int, identity: Identity) -> None:
        self.topic, self.partition = topic, shard
        #: No record holds more of a checkpoint than this.
        self.piece_bytes = PIECE_BYTES
        self._cluster = cluster
        self._identity = identity
        #: No record of this generation is before `_start`, and no record at all is at or after `_end`.
        self._start = self._end = 0
        #: This generation's records, and how many keys may still have a record of any generation.
        self._length = self._keys = 0
        #: The weight of the snapshot, of all the differences since, and of the heaviest of them.
        self._snapshot = self._differences = self._heaviest = 0

    def check(self) -> None:
        """Raise `InputError` if what is stored cannot be continued. Safe while another process owns it."""
        with closing(self._cluster.client.consumer(self.topic)) as consumer:
            self._last_piece(consumer, consumer.ends([self.partition])[self.partition])

    def read(self) -> Iterator[bytes]:
        """The last snapshot and the differences after it. Fence the previous owner first."""
        # A committed reader's idea of the end stops short of a transaction whose marker is on its way.
        with closing(self._cluster.client.consumer(self.topic, committed=False)) as consumer:
            self._end = consumer.ends([self.partition])[self.partition]
        with closing(self._cluster.client.consumer(self.topic)) as consumer:
            if not (found := self._last_piece(consumer, self._end)):
                return
            last_key, last = found
            self._start, self._keys = last.start, last.keys
            parts: list[bytes] = []
            for key, value in self._records(consumer, last.start, self._end):
                piece = decode_piece(value)
                if key != self._length or piece.start != last.start:
                    break
                self._length += 1
                parts.append(piece.data)
                if piece.last:
                    checkpoint, parts = b"".join(parts), []
                    self._weigh(checkpoint, snapshot=not self._snapshot)
                    yield checkpoint
            if parts or self._length != last_key + 1:
                raise self._incomplete()

    @property
    def wants_snapshot(self) -> bool:
        """One huge difference is mostly live state, which a snapshot would only write a second time."""
        live = self._snapshot + self._heaviest
        return not self._length or self._differences - self._heaviest > max(live, _LIGHT)

    def records(self, checkpoint: bytes, snapshot: bool) -> list[tuple[bytes, bytes | None]]:
        """The keys and values to write, in one transaction. Call `written` once it has committed."""
        parts = [checkpoint[at : at + self.piece_bytes] for at in range(0, len(checkpoint), self.piece_bytes)]
        records: list[tuple[bytes, bytes | None]] = []
        if snapshot:
            # The keys of the generation that ends here will probably be used again. Any beyond are deleted.
            kept = max(self._length, len(parts))
            records += [(b"%d" % key, None) for key in range(kept, self._keys)]
            self._start, self._length, self._keys = self._end, 0, kept
        self._keys = max(self._keys, self._length + len(parts))
        for number, part in enumerate(parts, 1):
            piece = Piece(self._identity, self._start, self._keys, number == len(parts), part)
            records.append((b"%d" % self._length, encode_piece(piece)))
            self._length += 1
        self._weigh(checkpoint, snapshot)
        return records

    def written(self, last_offset: int) -> None:
        self._end = last_offset + 1

    def _weigh(self, checkpoint: bytes, snapshot: bool) -> None:
        weight = len(checkpoint) + _CHECKPOINT_WEIGHT
        if snapshot:
            self._snapshot, self._differences, self._heaviest = weight, 0, 0
        else:
            self._differences += weight
            self._heaviest = max(self._heaviest, weight)

    def _last_piece(self, consumer: Consumer, end: int) -> tuple[int, Piece] | None:
        """Markers and aborted records may follow it, so look back further and further."""
        first = consumer.starts([self.partition])[self.partition]
        span = 4
        while end > first:
            start = max(end - span, first)
            if records := list(self._records(consumer, start, end)):
                key, value = records[-1]
                piece = decode_piece(value)
                self._identity.require(piece.identity)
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
            for record in consumer.poll(0.02):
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
