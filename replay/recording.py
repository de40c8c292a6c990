"""What a replay runs on, wherever it came from."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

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

    def shares(self) -> Shares:
        """All of them as one run, without the other events."""
        return joined([batch for batch in self.events if isinstance(batch, Shares)])


def joined(runs: list[Shares]) -> Shares:
    runs = [Shares.of([]), *runs]
    return Shares(
        pa.concat_arrays([run.users for run in runs]),
        pa.concat_arrays([run.claims for run in runs]),
        np.concatenate([run.times for run in runs]),
    )
