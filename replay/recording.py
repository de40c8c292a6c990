"""What a replay runs on, wherever it came from."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from scheduler.core.events import Activity, Content, Event, Share, Step, shares_in, unbatched
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.messages.fields import LinkShare


@dataclass(frozen=True, eq=False)
class Recording:
    """A follow graph, and what happened on it."""

    graph: LoadedGraph
    #: In `recorded_order`.
    events: list[Step]
    name: str = "recording"
    #: What a reader of figures measured on this data should know.
    caveat: str = ""
    catalogue: Mapping[str, Content] = field(default_factory=dict)
    #: Shares of links that match no claim here, with the link in the claim's place. A replay ignores them.
    unmatched: Activity = field(default_factory=lambda: Activity.of([]))

    @property
    def event_count(self) -> int:
        return sum(len(step) if isinstance(step, Activity) else 1 for step in self.events)

    def stream(self) -> Iterator[Event | LinkShare]:
        """Everything in time order, to pass on. Its reader may have a catalogue that knows more links."""
        shares = cast(Iterable[Share], self.unmatched)
        links = (LinkShare(share.user, share.claim, share.time, share.posted) for share in shares)
        return heapq.merge(unbatched(self.events), links, key=attrgetter("time"))

    def shares(self) -> Activity:
        """All of them as one run, without the other events."""
        return shares_in(self.events)

    def keeping(self, wanted: Callable[[Activity], ArrayLike]) -> "Recording":
        """With only the `wanted` rows of each batch. Rare events all stay."""
        events: list[Step] = []
        for step in self.events:
            if not isinstance(step, Activity):
                events.append(step)
            elif len(rows := np.flatnonzero(wanted(step))):
                events.append(step if len(rows) == len(step) else step[rows])
        return replace(self, events=events)
