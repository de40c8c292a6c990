"""What the daemon, `match` and the Bluesky bridge build their Prometheus metrics on."""

from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, disable_created_metrics


class MetricSet:
    """One process's metrics, in a registry of their own. Every name starts with `prefix`."""

    def __init__(self, prefix: str) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._prefix, self.registry = prefix, CollectorRegistry()
        ProcessCollector(registry=self.registry)

    def counter(self, name: str, text: str, **labels: tuple[str, ...]) -> Counter:
        """A sole label may list its values. Each then starts at 0, so that a first rise can be seen."""
        counter = Counter(name, text, labels, namespace=self._prefix, registry=self.registry)
        for value in next(iter(labels.values()), ()):
            counter.labels(value)
        return counter

    def gauge(self, name: str, text: str, read: Callable[[], float] | None = None) -> Gauge:
        """With `read`, the value is taken from that at each scrape."""
        gauge = Gauge(name, text, namespace=self._prefix, registry=self.registry)
        if read:
            gauge.set_function(read)
        return gauge
