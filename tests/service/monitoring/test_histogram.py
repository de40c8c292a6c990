import numpy as np
import pytest
from prometheus_client import CollectorRegistry, Histogram

from scheduler.service.monitoring.metrics import BulkHistogram


def test_it_counts_as_the_clients_own_histogram_does():
    buckets = (0.01, 0.5, 1, 30)
    values = np.concatenate([np.random.default_rng(0).lognormal(0, 3, 500), buckets, [0]])
    ours, theirs = CollectorRegistry(), CollectorRegistry()
    bulk = BulkHistogram("wait", "", buckets, ours)
    single = Histogram("wait", "", buckets=buckets, registry=theirs)
    for part in np.split(values, [0, 1, 100]):
        bulk.observe(part)
    for value in values:
        single.observe(value)

    def samples(registry):
        (family,) = registry.collect()
        return {(s.name, s.labels.get("le")): s.value for s in family.samples if s.name != "wait_created"}

    assert samples(ours) == pytest.approx(samples(theirs))
