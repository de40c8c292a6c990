import math

import numpy as np
import pytest

from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.core.model import Model
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import HOUR, MINUTE
from tests.core.worlds import hazards_of

#: The user `a` has four followers and `b` has one.
STAR = LoadedGraph.from_columns(texts("bcdef"), texts("aaaab"))


def test_an_audience_dilutes_each_edge_and_calibration_scales_them_all() -> None:
    model = Model(HOUR, 0.1, math.inf, dilution=0.5, calibration=3)
    alone = -3 * math.log(0.9)
    assert hazards_of(STAR, model, HOUR) == pytest.approx([alone / 2] * 4 + [alone])


def test_another_tick_keeps_the_chance_that_a_share_ever_crosses() -> None:
    model = Model(HOUR, 0.1, 3.0 * HOUR, dilution=0.5)
    hourly, minutely = (
        hazards_of(STAR, model, tick) / (1 - model.retention(tick)) for tick in (HOUR, MINUTE)
    )
    assert minutely == pytest.approx(hourly, rel=1e-5)


def test_a_graphs_own_probabilities_override_the_model() -> None:
    graph = LoadedGraph.from_columns(texts("bc"), texts("aa"), np.array([0.5, np.nan], np.float32))
    hazards = hazards_of(graph, Model(HOUR, 0.1, dilution=1, calibration=4), HOUR)
    assert hazards == pytest.approx([math.log(2), -2 * math.log(0.9)])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("probability", 1.5),
        ("dilution", -1),
        ("ageing", -1),
        ("fatigue", 3),
        ("origin_boost", 0),
        ("calibration", math.nan),
    ],
)
def test_a_parameter_out_of_range_is_refused_by_name(name: str, value: float) -> None:
    with pytest.raises(InputError, match=name):
        Model(**{name: value})
