"""What a live `match` shows to Prometheus. No label names a user, a claim or a link."""

from scheduler.match.posts import OUTCOMES
from scheduler.metric_set import MetricSet


class Metrics(MetricSet):
    def __init__(self) -> None:
        super().__init__("prebunk_match")
        self.posts = self.counter("posts", "New posts, by what became of them.", outcome=OUTCOMES)
        self.events = self.counter("events", "Events written.", type=("share", "prebunk", "retract"))
        self.reread = self.counter("posts_reread", "Posts read again, for new reviews.")
        self.lost = self.counter("posts_lost", "Posts that Kafka deleted before they were read.")
        self.refused = self.gauge("catalogue_refused", "1 while the catalogue's file is empty or faulty.")
        self.links = self.gauge("links", "Reviewed links that posts are matched against.")
        self.lag = self.gauge("lag", "New posts that are not read yet.")
        self.looking_back = self.gauge("looking_back", "1 while earlier posts are read again.")

    def input_lost(self, count: int) -> None:
        self.lost.inc(count)

    def input_reset(self, cause: str) -> None:
        """The source logs it, and how many posts it cost is not known."""
