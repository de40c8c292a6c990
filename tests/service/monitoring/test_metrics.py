import numpy as np
import pytest

from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.engine import Engine
from scheduler.core.events import Retract, Share, in_steps
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import MINUTE, SECOND
from scheduler.service.monitoring.metrics import Metrics, ShardMetrics

EVENTS = [
    Share("ann", "x", SECOND),
    Retract("y", SECOND),
    Share("ann", "y", SECOND),
    Share("stranger", "x", 2 * MINUTE),
    Share("stranger", "x", SECOND),
]


def new_engine(**settings):
    graph = LoadedGraph.from_columns(
        texts(["bob", "cat"]), texts(["ann", "bob"]), np.full(2, 0.5, np.float32)
    )
    return Engine(graph, Settings(**settings))


def serve(metrics, read_at=None, **settings):
    engine = new_engine(**settings)
    shard = ShardMetrics(metrics, 3, engine)
    for batch in in_steps(EVENTS):
        for deliveries in event_time.feed(engine, [batch]):
            metrics.delivered(deliveries, 3 * SECOND, read_at)
        shard.applied(batch)
        shard.sample()
    return shard


def value(metrics, name, **labels):
    return metrics.registry.get_sample_value(f"prebunk_{name}", labels)


def test_counters_add_up_over_two_terms_and_gauges_go_with_the_shard():
    metrics = Metrics()
    serve(metrics, policy="early").close()
    assert value(metrics, "shard_owned", shard="3") is value(metrics, "load_max", shard="3") is None
    serve(metrics, policy="early")
    assert value(metrics, "events_total", shard="3", type="share") == 8
    assert value(metrics, "events_total", shard="3", type="retract") == 2
    assert value(metrics, "unknown_user_shares_total", shard="3") == 4
    assert value(metrics, "retracted_shares_total", shard="3") == 2
    assert value(metrics, "late_events_total", shard="3") == 2
    assert value(metrics, "deliveries_total", reason="exposed") == 2
    assert value(metrics, "deliveries_total", reason="early") == 2
    assert value(metrics, "active_claims", shard="3") == value(metrics, "shard_owned", shard="3") == 1
    load = 0.9 ** (119 / 60)
    assert value(metrics, "load_max", shard="3") == pytest.approx(load)
    assert value(metrics, "load_mean", shard="3") == pytest.approx(2 * load / 3)


@pytest.mark.parametrize(("read_at", "seconds"), [(None, 2), (5 * SECOND // 2, 0.5), (9 * SECOND, 0)])
def test_latency_counts_from_the_event_or_its_reading_and_leaves_scheduled_deliveries_out(read_at, seconds):
    metrics = Metrics()
    serve(metrics, read_at, min_risk=0)
    assert value(metrics, "deliveries_total", reason="scheduled") == 1
    assert value(metrics, "delivery_latency_seconds_count") == 1
    assert value(metrics, "delivery_latency_seconds_sum") == seconds


def test_shares_over_the_claim_limit_raise_the_alarm_though_they_were_applied(caplog):
    engine = new_engine(max_claims=1)
    shard = ShardMetrics(Metrics(), 0, engine)
    (batch,) = in_steps(Share("ann", f"c{number}", 1) for number in range(100))
    engine.apply(batch)
    shard.applied(batch)
    shard.dead_lettered("claim_limit", len(engine.take_refused()))
    shard.sample()
    assert "99 of the last 100" in caplog.text
