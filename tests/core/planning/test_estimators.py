import math

import networkx as nx
import numpy as np
import pytest

from scheduler.core import event_time
from scheduler.core.events import Share, in_steps
from scheduler.core.model import Model
from scheduler.core.planning.policies.base import Choice, Policy
from scheduler.core.settings import Settings
from tests.core.worlds import START, TICK, World, chain, flat


def abstain(estimates, *_):
    return Choice(np.zeros(len(estimates.wait), np.bool_), np.ones(len(estimates.slots), np.int32))


def estimates(follows, guarded, sharers, age=0, half_life=math.inf, **options):
    settings = Settings(tick=TICK, min_risk=1, model=Model(half_life=half_life * TICK), **options)
    engine = World(follows, guarded, [], settings).engine(policy=Policy(choose=abstain))
    flat(event_time.run(engine, in_steps(Share(user, "x", START) for user in sharers)))
    flat(event_time.advance(engine, START + age * TICK))
    return [
        pair
        for estimates in engine.view.estimates()
        for pair in zip(estimates.risk, estimates.wait, strict=True)
    ]


def simulated(follows, user, sharers, age, half_life, quantile):
    """SI tick by tick, as Assumption 1 states it, with each share's hazard fading."""
    rng, runs, users = np.random.default_rng(0), 3000, [other for other in follows if other != user]
    hazard = -np.log1p(-nx.to_numpy_array(follows, users, weight="p").T)
    shared = np.tile([other in sharers for other in users], (runs, 1))
    influence, exposed = shared * 0.5 ** (age / half_life), np.full(runs, np.inf)
    for tick in range(1, 150):
        new = ~shared & (rng.standard_exponential(shared.shape) < influence @ hazard)
        shared, influence = shared | new, influence * 0.5 ** (1 / half_life) + new
        seen = new[:, [users.index(followee) for followee in follows[user]]].any(axis=1)
        exposed[seen] = np.minimum(exposed[seen], tick)
    return np.isfinite(exposed).mean(), np.quantile(exposed[np.isfinite(exposed)], quantile)


def diamond(name):
    routes = [("s", "a", "b", name), ("s", "c", name), ("t", "a", "c"), ("t", "d", "e", name)]
    return nx.compose_all(chain(*route, p=0.03) for route in routes)


@pytest.mark.parametrize(("age", "half_life"), [(0, math.inf), (0, 12), (10, 12)])
def test_monte_carlo_matches_a_plain_simulation_and_hazard_errs_high(age, half_life):
    risk, wait = simulated(diamond("u"), "u", "st", age, half_life, 0.3)
    options = {"age": age, "half_life": half_life, "horizon": 3, "quantile": 0.3}
    twins = [f"u{n}" for n in range(12)]  # Each has samples of their own.
    sampled = estimates(nx.compose_all(map(diamond, twins)), twins, "st", estimator="monte-carlo", **options)
    assert np.mean(sampled, axis=0) == pytest.approx([risk, wait], rel=0.12)

    [(hazard_risk, hazard_wait)] = estimates(diamond("u"), ["u"], "st", **options)
    assert risk <= hazard_risk <= 1.3 * risk
    assert hazard_wait == pytest.approx(wait, rel=0.3)


def test_a_share_loses_half_its_hazard_in_a_half_life():
    fresh, old = (estimates(chain("a", "b", "c"), ["c"], "a", age, half_life=4)[0][0] for age in (0, 4))
    assert math.log(1 - old) == pytest.approx(math.log(1 - fresh) / 2, rel=1e-5)


@pytest.mark.parametrize("estimator", ["hazard", "monte-carlo"])
def test_an_edge_may_be_certain_or_impossible(estimator):
    assert estimates(chain("a", "b", "c", p=1.0), ["c"], "a", estimator=estimator) == [(1, 1)]
    [(risk, _)] = estimates(chain("a", "b", "c", p=0.0), ["c"], "a", estimator=estimator)
    assert risk < 1e-9
