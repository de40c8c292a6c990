"""What a replay runs on, wherever it came from."""

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from operator import attrgetter

from scheduler.core.events import Batch, Content, Event, Shares, unbatched
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.messages.fields import LinkShare


@dataclass(frozen=True, eq=False)
class Recording:
    """A follow graph, and what happened on it."""

    graph: LoadedGraph
    #: In `recorded_order`.
    events: list[Batch]
    name: str = "recording"
    #: What a reader of figures measured on this data should know.
    caveat: str = ""
    catalogue: Mapping[str, Content] = field(default_factory=dict)
    #: Shares of links that match no claim here, with the link in the claim's place. A replay ignores them.
    unmatched: Shares = field(default_factory=lambda: Shares.of([]))

    @property
    def event_count(self) -> int:
        return sum(len(batch) if isinstance(batch, Shares) else 1 for batch in self.events)

    def stream(self) -> Iterator[Event | LinkShare]:
        """Everything in time order, to pass on. Its reader may have a catalogue that knows more links."""
        links = (LinkShare(share.user, share.claim, share.time) for share in self.unmatched)
        return heapq.merge(unbatched(self.events), links, key=attrgetter("time"))

    def shares(self) -> Shares:
        """All of them as one run, without the other events."""
        return Shares.join([batch for batch in self.events if isinstance(batch, Shares)])
