"""Every partition of the input topic, read from cursors that the caller keeps.

A partition is read only once its leader has confirmed that its log still leads up to where we are. Until
then it waits, and the others are read.
"""

import logging
import time
from collections.abc import Collection
from contextlib import ExitStack, closing, suppress
from copy import copy
from typing import Literal, Protocol

from scheduler.formats.state.checkpoints import Cursor
from scheduler.transport.kafka.clients.base import ClusterError, OutOfRangeError, Place
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.kafka.input_breaks import find_breaks, recreation, restart
from scheduler.transport.link import POLL_SIZE
from scheduler.transport.messages import Messages

log = logging.getLogger(__name__)

# In seconds.
#: How often the topic is looked at, and any partition that waits.
_LOOK_EVERY = 0.25
#: How long the start waits to hear from every partition.
_START_WITHIN = 2.0


class InputReport(Protocol):
    def input_lost(self, count: int) -> None:
        """So many messages were deleted before they could be read."""

    def input_reset(self, cause: Literal["recreated", "truncated"]) -> None: ...


class KafkaSource:
    finite = False
    exhausted = False

    def __init__(self, cluster: Cluster, topic: str, report: InputReport) -> None:
        self._topic, self._report = topic, report
        with ExitStack() as cleanup:
            self._probe = cleanup.enter_context(closing(cluster.client.probe()))
            self._consumer = cleanup.enter_context(closing(cluster.client.consumer(topic)))
            self.close = cleanup.pop_all().close
        self.partitions: list[int] = []
        self._id = ""
        #: By partition, the offset and epoch after the last message returned.
        self._reached: dict[int, Cursor] = {}
        self._waiting: set[int] = set()
        self._held: Collection[int] = ()
        self._next_look = 0.0

    def start(self, cursors: dict[int, Cursor]) -> None:
        """A partition with no cursor is read from its start. `cursors` are set to where reading starts."""
        if not (layout := self._probe.layouts([self._topic]).get(self._topic)):
            raise ClusterError(f"the input topic {self._topic} is gone")
        self._id, self.partitions = layout.id, list(range(layout.partitions))
        read = list(map(copy, cursors.values()))
        if recreated := recreation(self._topic, layout.id, cursors):
            log.error("%s", recreated)
            self._report.input_reset("recreated")
        for partition in self.partitions:
            stored_id = cursors[partition].topic_id if partition in cursors else ""
            if recreated or (stored_id and layout.id and stored_id != layout.id):
                restart(cursors.setdefault(partition, Cursor(0)), 0, read)
        self._reached = {number: copy(cursors[number]) for number in self.partitions if number in cursors}
        self._consumer.assign(dict.fromkeys(self.partitions, 0))
        self._waiting = set(self.partitions)
        deadline = time.monotonic() + _START_WITHIN
        self._admit(cursors)
        while self._waiting.difference(layout.leaderless) and time.monotonic() < deadline:
            time.sleep(0.05)
            self._admit(cursors)
        # Even a partition that is empty gets a cursor, or the loss of its first messages would go unseen.
        for partition, reached in self._reached.items():
            cursor = cursors.setdefault(partition, Cursor(0))
            cursor.offset, cursor.epoch, cursor.topic_id = reached.offset, reached.epoch, layout.id

    def poll(self, wait: float, size: int = POLL_SIZE) -> list[Messages]:
        try:
            runs = self._consumer.poll(wait, self._id, size)
        except OutOfRangeError as error:
            runs = []
            for partition, offset in error.args[0].items():
                self._reached[partition].offset = offset
                self._set_aside(partition)
        # After the fetch, so that a new topic's messages are not taken for the old one's.
        if time.monotonic() >= self._next_look:
            self._look()
            self._next_look = time.monotonic() + _LOOK_EVERY
        return list(filter(self._continues, runs))

    def hold(self, partitions: Collection[int]) -> None:
        self._held = partitions
        self._consumer.hold(self._waiting.union(partitions))

    def positions(self) -> dict[int, int]:
        return {p: 0 if p in self._waiting else self._consumer.position(p) for p in self.partitions}

    def ends(self) -> dict[int, int] | None:
        with suppress(ClusterError):
            ends = self._probe.offsets([Place(self._topic, number) for number in self.partitions], "stable")
            if len(ends) == len(self.partitions):
                return {place.partition: end for place, end in ends.items()}
        return None

    def lag(self) -> int:
        return sum(map(self._consumer.lag, self.partitions))

    def _look(self) -> None:
        layout = None
        with suppress(ClusterError):
            layout = self._probe.layouts([self._topic]).get(self._topic)
        if not layout:
            return
        if layout.id != self._id:
            raise ClusterError(f"the input topic {self._topic} has been created anew")
        if layout.partitions > len(self.partitions):
            raise ClusterError(f"the input topic {self._topic} has new partitions")
        if self._waiting:
            self._admit(None)

    def _admit(self, cursors: dict[int, Cursor] | None) -> None:
        """Start on the partitions that wait, if they answer. Only at the start may `cursors` go back."""
        new = [Place(self._topic, partition) for partition in self._waiting - self._reached.keys()]
        for place, start in self._probe.offsets(new, "start").items():
            self._reached[place.partition] = Cursor(start)
        offsets = {}
        known = {partition: self._reached[partition] for partition in self._waiting & self._reached.keys()}
        for partition, found in find_breaks(self._probe, self._topic, known).items():
            if found and found.cause == "truncated":
                if cursors is None or partition not in cursors:
                    raise ClusterError(f"{found.place} has been truncated")
                restart(cursors[partition], found.resume, [cursors[partition]])
                self._report.input_reset("truncated")
            elif found:
                self._report.input_lost(found.resume - found.wanted)
            if found:
                log.error("%s", found)
                self._reached[partition] = Cursor(found.resume)
            offsets[partition] = self._reached[partition].offset
        self._consumer.assign(offsets)
        self._waiting -= offsets.keys()
        self.hold(self._held)

    def _set_aside(self, partition: int) -> None:
        self._waiting.add(partition)
        self.hold(self._held)

    def _continues(self, run: Messages) -> bool:
        """Whether it follows on from the last. A new leader may have other records where we have read."""
        last = run[-1]
        partition, before = last.partition, self._reached[last.partition]
        if before.epoch not in (-1, last.epoch):
            found = find_breaks(self._probe, self._topic, {partition: before})
            if partition not in found or found[partition]:
                self._set_aside(partition)
                return False
        self._reached[partition] = Cursor(last.offset + 1, epoch=last.epoch)
        return True
