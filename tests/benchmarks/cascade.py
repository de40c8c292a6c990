"""One SI cascade on the graph of `burst`, beside NDlib's SI and EoN's fast_SIR. Needs the extra `bench`.

NDlib runs the same discrete model. EoN runs in continuous time at the same hazard, where a claim does not
wait for the end of a tick at each hop, so its cascades are a little ahead. Each side's graph and model are
built outside the timing, and every side starts from the same users.
"""

import math
import random
from collections.abc import Callable
from time import perf_counter

import networkx as nx
import numpy as np

from replay.sources.scenarios import BURST
from replay.sources.si import UNREACHED, Simulator

#: Mean sizes may differ by this many standard errors of their difference, and by this part for EoN's lead.
_ERRORS, _LEAD = 4, 0.05


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    """Rows of (what, ours, beside, unit). Raises if the mean sizes disagree."""
    import EoN
    from ndlib.models.epidemics import SIModel
    from ndlib.models.ModelConfig import Configuration

    rng = np.random.default_rng(0)
    graph = BURST.graph(rng)
    plain = nx.empty_graph(graph.user_count)
    plain.add_edges_from(zip(graph.followers.tolist(), graph.followees().tolist(), strict=True))
    origins = rng.choice(graph.user_count, 10 if quick else 100).tolist()
    simulator = Simulator(graph)

    def ours(origin: int) -> int:
        return int(np.count_nonzero(simulator.cascade(origin, BURST.ticks, rng) != UNREACHED))

    model, configuration = SIModel(plain, seed=0), Configuration()
    configuration.add_model_parameter("beta", BURST.probability)
    configuration.add_model_initial_configuration("Infected", origins[:1])
    model.set_initial_status(configuration)

    def ndlib(origin: int) -> int:
        model.reset([origin])
        # Its first iteration only reports the initial state.
        return model.iteration_bunch(BURST.ticks + 1, node_status=False)[-1]["node_count"][1]

    def eon(origin: int) -> int:
        hazard = -math.log1p(-BURST.probability)
        return int(EoN.fast_SIR(plain, hazard, 0, initial_infecteds=[origin], tmax=BURST.ticks)[2][-1])

    random.seed(0)
    ours(origins[0])  # Compiles.
    our_time, our_sizes = _timed(ours, origins * 20)
    rows = []
    for name, cascade in (("NDlib's SI", ndlib), ("EoN's fast_SIR", eon)):
        their_time, their_sizes = _timed(cascade, origins)
        error = our_sizes.std() * math.sqrt(1 / len(our_sizes) + 1 / len(their_sizes))
        if abs(our_sizes.mean() - their_sizes.mean()) > _ERRORS * error + _LEAD * our_sizes.mean():
            raise RuntimeError(f"mean size {our_sizes.mean():.0f}, but {their_sizes.mean():.0f} in {name}")
        rows.append((f"One SI cascade, 2,000 users, beside {name}", our_time, their_time, "ms"))
        rows.append((f"Its mean size, beside {name}", our_sizes.mean(), their_sizes.mean(), "users"))
    return rows


def _timed(cascade: Callable[[int], int], origins: list[int]) -> tuple[float, np.ndarray]:
    """The mean milliseconds of a cascade, and the size of each."""
    started = perf_counter()
    sizes = [cascade(origin) for origin in origins]
    return (perf_counter() - started) * 1000 / len(origins), np.array(sizes)
