"""All that stands between a shard's source and its engine, apart from the clock."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from scheduler.core.arrays import Texts
from scheduler.core.engine import Engine
from scheduler.core.events import Content, Event, Share
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.agreement.live import Watch
from scheduler.formats.links import Appearances
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.formats.messages.fields import LinkShare
from scheduler.service.clocks.base import now
from scheduler.service.clocks.merge import Decoded, Entry
from scheduler.service.input.decoding import DecodedSource
from scheduler.service.input.resolving import resolved
from scheduler.service.monitoring.metrics import ShardMetrics
from scheduler.service.topology import Topology
from scheduler.transport.link import Source

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Files:
    """What a process has loaded, for every shard."""

    graph: LoadedGraph
    guarded: Texts | None
    catalogue: Mapping[str, Content]


class ShardInput:
    """In each turn: `source.poll`, the clock's `admit`, `resolve`, `note`, the engine, and then `review`."""

    def __init__(
        self, source: Source, engine: Engine, files: Files, topology: Topology, metrics: ShardMetrics
    ) -> None:
        """`engine` is restored already."""
        self._is_wall, self._metrics = topology.clock == "wall", metrics
        decoder = EventDecoder(topology.reading, topology.registry)
        # A pipe's line is stamped as it is read, which is no time for a recording's event.
        self.source = DecodedSource(source, decoder, trusts_written=self._is_wall or not source.finite)
        self._appearances = Appearances(files.catalogue, engine.contents)
        self._watch = Watch(
            *(files.graph, files.guarded, self._appearances, engine.settings.claim_ttl),
            strangers=lambda: engine.counts.unknown_users,
            warn=log.warning,
        )
        self.review = self._watch.review

    def claims_of(self, event: Decoded) -> Sequence[str]:
        """Those that it would share if it were applied now."""
        if isinstance(event, Share):
            return (event.claim,)
        return self._appearances.claims(event.link) if isinstance(event, LinkShare) else ()

    def resolve(self, entries: Sequence[Entry]) -> Sequence[Entry]:
        return resolved(entries, self._appearances, self._watch.link, self._metrics.skipped)

    def note(self, events: Sequence[Event]) -> None:
        self._watch.events(events, now() if self._is_wall else None)
