"""Reads the input that is waiting when a shard starts, only to find what must stop a delivery."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from copy import deepcopy

from scheduler.formats.state.checkpoints import Cursor
from scheduler.service.clocks.backlog import Backlog
from scheduler.service.input.decoding import DecodedSource, MessageDecoder
from scheduler.transport.bounded_source import BoundedSource
from scheduler.transport.interfaces import POLL_SIZE, Source
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.kafka.source import InputReport, KafkaSource

log = logging.getLogger(__name__)

_WAIT_SECONDS = 0.1
_MESSAGES_PER_POLL = 8 * POLL_SIZE


class BacklogScan:
    def __init__(self, cluster: Cluster, topic: str, decoder: MessageDecoder) -> None:
        self._cluster, self._topic, self._decoder = cluster, topic, decoder
        #: What the scan is reading, while it runs.
        self.decoded: DecodedSource | None = None

    def run(
        self, source: Source, cursors: Mapping[int, Cursor], report: InputReport, goes_on: Callable[[], bool]
    ) -> Backlog | None:
        """Scan from `cursors` to the present end of `source`, on a consumer of its own.

        It waits for every partition, since any may hold an opt-out. Returns None once `goes_on()` is false.
        """
        while (ends := source.end_offsets()) is None:
            if not goes_on():
                return None
            time.sleep(_WAIT_SECONDS)
        backlog = Backlog(ends)
        if waiting := sum(
            end - cursors[number].offset if number in cursors else end for number, end in ends.items()
        ):
            log.info("Scanning about %d waiting messages for opt-outs, retractions and pauses", waiting)
            with closing(KafkaSource(self._cluster, self._topic, report)) as own:
                own.start(deepcopy(dict(cursors)))
                bounded = BoundedSource(own, ends)
                self.decoded = decoded = DecodedSource(bounded, self._decoder)
                while decoded.undecoded or not bounded.exhausted:
                    if not goes_on():
                        return None
                    for batch in decoded.poll(_WAIT_SECONDS, _MESSAGES_PER_POLL) or ():
                        backlog.scan(batch)
                    bounded.set_paused(())
        return backlog
