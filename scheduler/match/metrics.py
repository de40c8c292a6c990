"""What a live `match` shows to Prometheus. No label names a user, a claim or a link."""

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, disable_created_metrics

from scheduler.match.posts import OUTCOMES


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.posts = self._counter("posts", "New posts, by what became of them.", outcome=OUTCOMES)
        self.events = self._counter("events", "Events written.", type=("share", "prebunk", "retract"))
        self.reread = self._counter("posts_reread", "Posts read again, for new reviews.")
        self.lost = self._counter("posts_lost", "Posts that Kafka deleted before they were read.")
        self.refused = self._gauge("catalogue_refused", "1 while the catalogue's file is empty or faulty.")
        self.links = self._gauge("links", "Reviewed links that posts are matched against.")
        self.lag = self._gauge("lag", "New posts that are not read yet.")
        self.looking_back = self._gauge("looking_back", "1 while earlier posts are read again.")

    def input_lost(self, count: int) -> None:
        self.lost.inc(count)

    def input_reset(self, cause: str) -> None:
        """The source logs it, and how many posts it cost is not known."""

    def _counter(self, name: str, text: str, **labels: tuple[str, ...]) -> Counter:
        counter = Counter(f"prebunk_match_{name}", text, labels, registry=self.registry)
        for value in next(iter(labels.values()), ()):
            counter.labels(value)
        return counter

    def _gauge(self, name: str, text: str) -> Gauge:
        return Gauge(f"prebunk_match_{name}", text, registry=self.registry)
