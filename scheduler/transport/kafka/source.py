"""Every partition of the input topic, read from cursors that the caller keeps.

A partition is read only once its leader has validated our offset and leader epoch. Until then it is paused,
and the others are read.
"""

import logging
import time
from collections.abc import Collection
from contextlib import ExitStack, closing, suppress
from copy import copy
from typing import Literal, Protocol

from scheduler.formats.state.checkpoints import Cursor
from scheduler.transport.interfaces import POLL_SIZE
from scheduler.transport.kafka.clients.base import ClusterError, OutOfRangeError, TopicPartition
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.kafka.input_breaks import find_breaks, find_recreation, reset_cursor
from scheduler.transport.messages import Messages

log = logging.getLogger(__name__)

#: The seconds between two checks of the topic's metadata, which also retry unvalidated partitions.
_CHECK_EVERY = 0.25
#: The most seconds that `start` waits for every partition to be validated.
_START_WITHIN = 2.0


class InputReport(Protocol):
    def input_lost(self, count: int) -> None:
        """Count messages that were deleted before they could be read."""

    def input_reset(self, cause: Literal["recreated", "truncated"]) -> None: ...


class KafkaSource:
    finite = False
    exhausted = False

    def __init__(self, cluster: Cluster, topic: str, report: InputReport) -> None:
        self._topic, self._report = topic, report
        with ExitStack() as cleanup:
            self._probe = cleanup.enter_context(closing(cluster.client.probe()))
            self._consumer = cleanup.enter_context(closing(cluster.client.consumer(topic, trusted=False)))
            self.close = cleanup.pop_all().close
        self.partitions: list[int] = []
        self._id = ""
        #: By partition, the offset and epoch after the last message returned.
        self._read_to: dict[int, Cursor] = {}
        self._unvalidated: set[int] = set()
        self._paused: Collection[int] = ()
        self._next_check = 0.0

    def start(self, cursors: dict[int, Cursor]) -> None:
        """A partition with no cursor is read from its start. `cursors` are set to where reading starts."""
        if not (meta := self._probe.metadata([self._topic]).get(self._topic)):
            raise ClusterError(f"the input topic {self._topic} is gone")
        self._id, self.partitions = meta.id, list(range(meta.partitions))
        read = list(map(copy, cursors.values()))
        if recreated := find_recreation(self._topic, meta.id, cursors):
            log.error("%s", recreated)
            self._report.input_reset("recreated")
        for partition in self.partitions:
            stored_id = cursors[partition].topic_id if partition in cursors else ""
            if recreated or (stored_id and meta.id and stored_id != meta.id):
                reset_cursor(cursors.setdefault(partition, Cursor(0)), 0, read)
        self._read_to = {number: copy(cursors[number]) for number in self.partitions if number in cursors}
        self._consumer.assign(dict.fromkeys(self.partitions, 0))
        self._unvalidated = set(self.partitions)
        deadline = time.monotonic() + _START_WITHIN
        self._validate_offsets(cursors)
        while self._unvalidated.difference(meta.leaderless) and time.monotonic() < deadline:
            time.sleep(0.05)
            self._validate_offsets(cursors)
        # Even a partition that is empty gets a cursor, or the loss of its first messages would go unseen.
        for partition, reached in self._read_to.items():
            cursor = cursors.setdefault(partition, Cursor(0))
            cursor.offset, cursor.epoch, cursor.topic_id = reached.offset, reached.epoch, meta.id

    def poll(self, wait: float, size: int = POLL_SIZE) -> list[Messages]:
        try:
            batches = self._consumer.poll(wait, self._id, size)
        except OutOfRangeError as error:
            batches = []
            for partition, offset in error.args[0].items():
                self._read_to[partition].offset = offset
                self._invalidate(partition)
        # Check after the fetch, so that a new topic's messages are not taken for the old one's.
        if time.monotonic() >= self._next_check:
            self._check_metadata()
            self._next_check = time.monotonic() + _CHECK_EVERY
        return list(filter(self._accept, batches))

    def set_paused(self, partitions: Collection[int]) -> None:
        self._paused = partitions
        self._consumer.set_paused(self._unvalidated.union(partitions))

    def positions(self) -> dict[int, int]:
        return {p: 0 if p in self._unvalidated else self._consumer.position(p) for p in self.partitions}

    def end_offsets(self) -> dict[int, int] | None:
        with suppress(ClusterError):
            ends = self._probe.offsets([TopicPartition(self._topic, p) for p in self.partitions], "stable")
            if len(ends) == len(self.partitions):
                return {tp.partition: end for tp, end in ends.items()}
        return None

    def lag(self) -> int:
        return sum(map(self._consumer.lag, self.partitions))

    def _check_metadata(self) -> None:
        meta = None
        with suppress(ClusterError):
            meta = self._probe.metadata([self._topic]).get(self._topic)
        if not meta:
            return
        if meta.id != self._id:
            raise ClusterError(f"the input topic {self._topic} has been created anew")
        if meta.partitions > len(self.partitions):
            raise ClusterError(f"the input topic {self._topic} has new partitions")
        if self._unvalidated:
            self._validate_offsets(None)

    def _validate_offsets(self, cursors: dict[int, Cursor] | None) -> None:
        """Resume each unvalidated partition whose leader answers. Only `start` passes `cursors` to rewind."""
        new = [TopicPartition(self._topic, p) for p in self._unvalidated - self._read_to.keys()]
        for tp, start in self._probe.offsets(new, "start").items():
            self._read_to[tp.partition] = Cursor(start)
        offsets = {}
        known = {p: self._read_to[p] for p in self._unvalidated & self._read_to.keys()}
        for partition, found in find_breaks(self._probe, self._topic, known).items():
            if found and found.cause == "truncated":
                if cursors is None or partition not in cursors:
                    raise ClusterError(f"{found.tp} has been truncated")
                reset_cursor(cursors[partition], found.resume, [cursors[partition]])
                self._report.input_reset("truncated")
            elif found:
                self._report.input_lost(found.resume - found.wanted)
            if found:
                log.error("%s", found)
                self._read_to[partition] = Cursor(found.resume)
            offsets[partition] = self._read_to[partition].offset
        self._consumer.assign(offsets)
        self._unvalidated -= offsets.keys()
        self.set_paused(self._paused)

    def _invalidate(self, partition: int) -> None:
        self._unvalidated.add(partition)
        self.set_paused(self._paused)

    def _accept(self, batch: Messages) -> bool:
        """Record the batch as read, unless a new leader's log may have diverged from what we have read."""
        last = batch[-1]
        partition, before = last.partition, self._read_to[last.partition]
        if before.epoch not in (-1, last.epoch):
            found = find_breaks(self._probe, self._topic, {partition: before})
            if partition not in found or found[partition]:
                self._invalidate(partition)
                return False
        self._read_to[partition] = Cursor(last.offset + 1, epoch=last.epoch)
        return True
