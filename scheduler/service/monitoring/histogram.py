"""A Prometheus histogram that takes an array at a time: one share can cause a million deliveries."""

import threading
from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector, CollectorRegistry
from prometheus_client.utils import floatToGoString

from scheduler.core.arrays import Doubles, Longs


class BulkHistogram(Collector):
    """Safe to share between threads."""

    def __init__(self, name: str, text: str, buckets: Sequence[float], registry: CollectorRegistry) -> None:
        self._name = name
        self._text = text
        self._bounds = np.array([*buckets, np.inf])
        self._counts = np.zeros(len(self._bounds), np.int64)
        self._sum = 0.0
        self._lock = threading.Lock()
        registry.register(self)

    def observe(self, values: Doubles, weights: Longs | None = None) -> None:
        """`weights` says how many times each was seen."""
        added = np.bincount(np.searchsorted(self._bounds, values), weights, len(self._bounds))
        with self._lock:
            self._counts += added.astype(np.int64)
            self._sum += float(values.sum() if weights is None else values @ weights)

    def collect(self) -> Iterator[HistogramMetricFamily]:
        with self._lock:
            counts, total = self._counts.cumsum().tolist(), self._sum
        buckets = list(zip(map(floatToGoString, self._bounds), counts, strict=True))
        yield HistogramMetricFamily(self._name, self._text, buckets=buckets, sum_value=total)
