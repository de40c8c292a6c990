"""Reads the input that is waiting when a shard starts, only to find what must stop a delivery."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from copy import deepcopy

from scheduler.formats.messages.registry import RegistryDownError
from scheduler.formats.state.checkpoints import Cursor
from scheduler.service.clocks.backlog import Backlog, has_stops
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

        It waits for every partition, since any may hold an opt-out, and for any open transaction that hides
        one. Returns None once `goes_on()` is false.
        """
        if (ends := _stable_ends(source, {}, goes_on)) is None:
            return None
        if hidden := self._ends_past_hidden_stops(ends, goes_on):
            log.warning(
                "Waiting for a producer's open transaction, which hides an opt-out, retraction or pause"
            )
            if (ends := _stable_ends(source, hidden, goes_on)) is None:
                return None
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

    def _ends_past_hidden_stops(
        self, stable: Mapping[int, int], goes_on: Callable[[], bool]
    ) -> dict[int, int]:
        """The end offset of each partition with a stop that a committed reader cannot see yet."""
        hidden = {}
        with closing(self._cluster.client.consumer(self._topic, committed=False, trusted=False)) as consumer:
            ends = {
                number: end for number, end in consumer.end_offsets(stable).items() if end > stable[number]
            }
            consumer.assign({number: stable[number] for number in ends})
            while any(consumer.position(number) < end for number, end in ends.items()) and goes_on():
                for batch in consumer.poll(_WAIT_SECONDS, size=_MESSAGES_PER_POLL):
                    with suppress(RegistryDownError):  # What cannot be decoded may be a stop.
                        if not has_stops(self._decoder.decode(batch)):
                            continue
                    hidden[batch[0].partition] = ends[batch[0].partition]
        return hidden


def _stable_ends(
    source: Source, least: Mapping[int, int], goes_on: Callable[[], bool]
) -> Mapping[int, int] | None:
    """The end offsets for a committed reader, once all partitions answer and have reached `least`."""
    while goes_on():
        if (ends := source.end_offsets()) is not None and all(ends[p] >= end for p, end in least.items()):
            return ends
        time.sleep(_WAIT_SECONDS)
    return None
