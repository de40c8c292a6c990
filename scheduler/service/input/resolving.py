"""Turns decoded messages into the events that the engine applies, at the moment when they are applied.

An *entry* is a message with its decoded event. The share of a link (a URL) becomes one share for each claim
that appears at that link. `prebunk` events change those claims, so matching links as they are read would make
the result depend on the timing of polls and restarts.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Texts
from scheduler.core.engine import Engine
from scheduler.core.events import Content, Prebunk, Share
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.agreement.live import Watch
from scheduler.formats.links import Appearances
from scheduler.formats.messages.decoding import NoEventError
from scheduler.formats.messages.fields import LinkShare
from scheduler.service.clocks.entries import RARE, Decoded, Entries
from scheduler.service.monitoring.metrics import ShardMetrics

log = logging.getLogger(__name__)


class Resolver:
    def __init__(
        self,
        engine: Engine,
        graph: LoadedGraph,
        guarded: Texts | None,
        catalogue: Mapping[str, Content],
        metrics: ShardMetrics,
    ) -> None:
        self._engine, self._metrics = engine, metrics
        self._appearances = Appearances(catalogue, engine.view.contents)
        #: Gives the claims that a link stands for now.
        self.claims_of = self._appearances.claims
        #: Warns when the events do not seem to match the files, such as when no sharer is in the graph.
        self.watch = Watch(
            *(graph, guarded, self._appearances, engine.settings.claim_ttl),
            strangers=lambda: engine.totals.unknown_users,
            warn=log.warning,
        )

    def resolve(self, entries: Entries) -> Entries:
        """Expand link shares, and drop deleted rows. Learns links from `prebunk` events."""
        self._appearances.forget(self._engine.take_dropped())
        if (is_plain := entries.events.kinds < RARE).all():
            return entries
        rows: list[int] = []
        events: list[Decoded] = []
        for row in np.flatnonzero(~is_plain).tolist():
            events += self._resolve_entry(entries, row)
            rows += [row] * (len(events) - len(rows))
        resolved = Entries.of(entries.messages[np.array(rows, np.int64)], events)
        order = np.argsort(np.append(np.flatnonzero(is_plain), rows), kind="stable")
        joined = Entries.join([entries.where(is_plain), replace(resolved, ranks=entries.ranks[rows])])
        # Sort again: simultaneous shares are ordered by user and claim, and links had no claims until now.
        return joined[order].in_order()

    def _resolve_entry(self, entries: Entries, row: int) -> list[Decoded]:
        match event := entries.others[row]:
            case NoEventError():
                self._metrics.skipped("deletion")
                return []
            case Prebunk():
                self._appearances.announce(event.claim, event.content)
                return [event]
            case LinkShare(link=""):
                self._metrics.skipped("no_link")
                return []
            case LinkShare():
                claims = self.claims_of(event.link)
                self.watch.link(event.link, bool(claims))
                if not claims:
                    self._metrics.skipped("unmatched_link")
                return [Share(event.user, claim, event.time, event.posted) for claim in claims]
            case _:
                return [event]
