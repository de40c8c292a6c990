"""A Prometheus histogram that takes an array at a time: one share can cause a million deliveries."""

from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector, CollectorRegistry
from prometheus_client.utils import floatToGoString

from scheduler.core.arrays import Doubles


class BulkHistogram(Collector):
    """One thread may observe while others collect."""

    def __init__(self, name: str, text: str, buckets: Sequence[float], registry: CollectorRegistry) -> None:
        self._name = name
        self._text = text
        self._bounds = np.array([*buckets, np.inf])
        # Replaced as a pair, so that a scrape never sees the counts of one moment with the sum of another.
        self._totals = np.zeros(len(self._bounds), np.int64), 0.0
        registry.register(self)

    def observe(self, values: Doubles) -> None:
        counts, total = self._totals
        added = np.bincount(np.searchsorted(self._bounds, values), minlength=len(counts))
        self._totals = counts + added, total + float(values.sum())

    def collect(self) -> Iterator[HistogramMetricFamily]:
        counts, total = self._totals
        labels = map(floatToGoString, self._bounds)
        buckets = list(zip(labels, counts.cumsum().tolist(), strict=True))
        yield HistogramMetricFamily(self._name, self._text, buckets=buckets, sum_value=total)
