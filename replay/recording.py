"""What a replay runs on, wherever it came from."""

from collections.abc import Iterator
from dataclasses import dataclass

from scheduler.core.events import Batch, Shares
from scheduler.core.network.loaded_graph import LoadedGraph


@dataclass(frozen=True, eq=False)
class Recording:
    """A follow graph, and what happened on it."""

    graph: LoadedGraph
    #: In `recorded_order`.
    events: list[Batch]
    name: str = "recording"
    #: What a reader of figures measured on this data should know.
    caveat: str = ""

    @property
    def event_count(self) -> int:
        return sum(len(batch) if isinstance(batch, Shares) else 1 for batch in self.events)

    def pieces(self, size: int) -> Iterator[Batch]:
        """The events, with no run of shares longer than `size`."""
        for batch in self.events:
            if isinstance(batch, Shares):
                yield from (batch[start : start + size] for start in range(0, len(batch), size))
            else:
                yield batch
