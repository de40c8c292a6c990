"""All that stands between a shard's source and its engine, apart from the clock."""

import logging
from collections.abc import Mapping

import numpy as np

from scheduler.core.arrays import Texts
from scheduler.core.engine import Engine
from scheduler.core.events import Content, Guard, Step
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import NEVER
from scheduler.formats.agreement.live import Watch
from scheduler.formats.links import Appearances
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.formats.state.checkpoints import Cursor
from scheduler.service.clocks.base import now
from scheduler.service.clocks.entries import CHANGE, Entries
from scheduler.service.input.decoded_source import DecodedSource
from scheduler.service.input.decoding import MessageDecoder
from scheduler.service.input.resolving import resolved
from scheduler.service.monitoring.metrics import ShardMetrics
from scheduler.service.topology import Topology
from scheduler.transport.link import Source

log = logging.getLogger(__name__)


class ProcessInput:
    """What the shards of a process have in common: the files it loaded, and the decoder."""

    def __init__(
        self, graph: LoadedGraph, guarded: Texts | None, catalogue: Mapping[str, Content], topology: Topology
    ) -> None:
        self.graph, self.guarded, self.catalogue = graph, guarded, catalogue
        self.is_wall = topology.clock == "wall"
        # A pipe's line is stamped as it is read, which is no time for a recording's event.
        self.decoder = MessageDecoder(
            EventDecoder(topology.reading, topology.registry),
            trusts_written=self.is_wall or topology.cluster is not None,
        )


class ShardInput:
    """In each turn: `source.poll`, the clock's `admit`, `resolve`, `note`, the engine, and then `review`."""

    def __init__(
        self,
        source: Source,
        engine: Engine,
        cursors: Mapping[int, Cursor],
        common: ProcessInput,
        metrics: ShardMetrics,
    ) -> None:
        """`engine` is restored already."""
        self._engine, self._is_wall, self._metrics = engine, common.is_wall, metrics
        #: By partition that has had a break, the time up to which its guards are ignored.
        self._reset_at = {n: cursor.reset_at for n, cursor in cursors.items() if cursor.reset_at != NEVER}
        self.source = DecodedSource(source, common.decoder.decode)
        self._appearances = Appearances(common.catalogue, engine.contents)
        self.claims_of = self._appearances.claims
        self._watch = Watch(
            *(common.graph, common.guarded, self._appearances, engine.settings.claim_ttl),
            strangers=lambda: engine.counts.unknown_users,
            warn=log.warning,
        )
        self.review = self._watch.review

    def resolve(self, entries: Entries) -> Entries:
        self._appearances.forget(self._engine.take_dropped())
        if self._reset_at and (
            old := [row for row in entries.rows_of(CHANGE) if self._ignores(entries, row)]
        ):
            entries = entries[np.delete(np.arange(len(entries)), old)]
        return resolved(entries, self._appearances, self._watch.link, self._metrics.skipped)

    def note(self, step: Step) -> None:
        self._watch.step(step, now() if self._is_wall else None)

    def _ignores(self, entries: Entries, row: int) -> bool:
        event, message = entries.others[row], entries.messages[row]
        if not isinstance(event, Guard) or event.time > self._reset_at.get(message.partition, NEVER):
            return False
        log.warning(
            "The guard event at offset %d of input partition %d is from before the input was reset, and "
            "might undo an opt-out. It is ignored: send it again with a later time if it still holds.",
            *(message.offset, message.partition),
        )
        self._metrics.guard_ignored()
        return True
