"""The paper's results, on the engine's own parts."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize

from scheduler.core import event_time
from scheduler.core.events import Share, in_steps
from scheduler.core.ledger.loads import Loads
from scheduler.core.model import Model
from scheduler.core.settings import Settings
from tests.core.worlds import START, TICK, World, chain, flat


@pytest.mark.parametrize("beta", [0.5, 0.9])
def test_lemma_1_gives_the_expected_load_of_early(beta):
    rng, copies, rates = np.random.default_rng(1), 1500, {"near": 0.05, "far": 0.15, "out": 0.2}
    follows = nx.compose_all(chain(f"out{n}", f"far{n}", f"near{n}", f"c{n}") for n in range(copies))
    guarded = [f"c{n}" for n in range(copies)]
    engine = World(follows, guarded, [], Settings("early", TICK, beta=beta, horizon=2)).engine()
    for t in range(1, 11):
        origins = [f"{kind}{n}" for kind, q in rates.items() for n in np.flatnonzero(rng.random(copies) < q)]
        flat(
            event_time.run(engine, in_steps(Share(user, f"{user}@{t}", START + t * TICK) for user in origins))
        )
        variance = sum(beta ** (2 * k) * q * (1 - q) for k in range(t) for q in (rates["near"], rates["far"]))
        expected = (1 - beta**t) / (1 - beta) * (rates["near"] + rates["far"])
        assert engine.view.load_summary().mean == pytest.approx(
            expected, abs=4 * math.sqrt(variance / copies)
        )


def loads_after(times, beta):
    loads, slot = Loads(Settings(tick=TICK, beta=beta)), np.zeros(1, np.int32)
    loads.grow(1)
    result = []
    for time in times:
        loads.add(slot, np.array([round(time * TICK)]))
        result.append(loads.load[0])
    return np.array(result)


def test_corollary_the_lowest_peak_has_equal_gaps_after_the_first_batch():
    beta, count, span = 0.9, 10, 30

    def headroom(x):
        return x[-1] - loads_after(np.cumsum([0, *x[:-1]]), beta)

    best = minimize(
        lambda x: x[-1],
        np.append(np.random.default_rng(0).dirichlet(np.ones(count - 1)) * span, count),
        method="SLSQP",
        bounds=[(0, None)] * count,
        constraints=[
            {"type": "ineq", "fun": headroom},
            {"type": "ineq", "fun": lambda x: span - sum(x[:-1])},
        ],
        options={"eps": 1e-3, "ftol": 1e-7},
    )
    gaps, alpha = best.x[:-1], best.x[-1]
    batch = math.floor(alpha)
    assert gaps[batch:] == pytest.approx(math.log((alpha - 1) / alpha, beta), rel=0.01)
    assert gaps[:batch].sum() == pytest.approx(math.log((alpha - 1) / batch, beta), abs=0.1)


def test_equidistant_divides_the_time_to_a_common_deadline_equally_among_the_claims_left():
    settings = Settings(tick=TICK, quantile=0.1, model=Model(half_life=math.inf))
    p = -math.expm1(math.log(0.9) / 41.5)  # A tenth of exposures come within 42 ticks.
    engine = World(chain("a", "b", "c", p=p), ["c"], [], settings).engine()
    flat(event_time.run(engine, in_steps(Share("a", f"claim{n}", START) for n in range(5))))
    planned = [(claim.planned - START) / TICK for claim in engine.view.explain("c").pending]
    # Without news the deadline stays 41 ticks away, so each gap is that over the number of claims to follow.
    assert np.diff([0, *planned]).tolist() == [14, 21, 41, 41]
