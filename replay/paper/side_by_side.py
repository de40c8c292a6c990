"""Several simulated runs as one recording.

On graphs this small much of the engine's time goes by claims and ticks, not by users, and runs side by
side pay that once. No edge joins two runs, and a user's prebunks depend only on who is upstream.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from replay.recording import Recording
from replay.sources.scenarios import Simulation
from scheduler.core.arrays import Longs, Texts
from scheduler.core.events import Shares
from scheduler.core.network.loaded_graph import LoadedGraph


def side_by_side(runs: Sequence[Simulation]) -> Simulation:
    """User `u` of run `n` becomes `n/u`. Claims keep their ids, which is what saves the time."""
    graphs = [run.recording.graph for run in runs]
    firsts = np.cumsum([0, *(graph.user_count for graph in graphs[:-1])], dtype=np.int32)
    graph = LoadedGraph.from_numbers(
        pa.concat_arrays([_renamed(number, graph.ids) for number, graph in enumerate(graphs)]),
        np.concatenate([graph.followers + first for graph, first in zip(graphs, firsts, strict=True)]),
        np.concatenate([graph.followees() + first for graph, first in zip(graphs, firsts, strict=True)]),
        np.concatenate([np.asarray(graph.probability) for graph in graphs]),
    )
    batches = [
        Shares(_renamed(number, batch.users), batch.claims, batch.times)
        for number, run in enumerate(runs)
        for batch in run.recording.events
        if isinstance(batch, Shares)
    ]
    shares = Shares(
        pa.concat_arrays([batch.users for batch in batches]),
        pa.concat_arrays([batch.claims for batch in batches]),
        np.concatenate([batch.times for batch in batches]),
    )
    guarded = pa.concat_arrays([_renamed(number, run.guarded) for number, run in enumerate(runs)])
    return Simulation(Recording(graph, [shares.in_recorded_order()]), guarded)


def run_of(users: Texts) -> Longs:
    return np.array([int(user.partition("/")[0]) for user in users.to_pylist()])


def _renamed(run: int, users: Texts) -> Texts:
    return pc.binary_join_element_wise(str(run), users, "/")
