"""The one writer of a group's `prebunk` and `retract` events: the process that has partition 0 of the posts.

1. It fences the announcer before it, and only then reads which reviews are done.
2. A claim's events and its stored record go in one transaction. So no crash has words sent twice, which would
   overwrite a correction that the operator made in between.
3. Every process learns a claim's links from that record, and so sends no share before the claim's words.
4. The `moment` comes last, and starts the look back. After a crash, the next announcer writes it.
"""

from contextlib import closing
from threading import Event

from scheduler.core.arrays import batches
from scheduler.match.live import WATCH_EVERY, CatalogueWatch, Live
from scheduler.match.topics import CLAIM, MOMENT, Stored, Topics
from scheduler.transport.kafka.source import KafkaSource

#: An open transaction holds up the daemon's input, so each is kept short.
_CLAIMS_PER_TRANSACTION = 1_000


def announce(live: Live, topics: Topics, has_read: Event, stop: Event) -> None:
    """Take up the catalogue whenever it changes, until `stop`. Sets `has_read` after the first time."""
    with closing(topics.cluster.client.producer(topics.reviews)) as producer:
        producer.fence([topics.events, topics.reviews])
        with closing(KafkaSource(topics.cluster, topics.reviews, live.metrics)) as source:
            (stored := Stored(source)).catch_up()
        latest = max((since for claim in stored.claims.values() for since in claim.links.values()), default=0)
        watch, moment = CatalogueWatch(live, stored.claims, max(latest, stored.moment)), stored.moment
        del stored
        while not stop.is_set():
            revisions = watch.revisions()
            for some in batches(revisions, _CLAIMS_PER_TRANSACTION):
                if stop.is_set():
                    return
                producer.begin()
                topics.send(producer, events := [event for each in some for event in each.events])
                for name, claim, _ in some:
                    topics.store(producer, CLAIM + name.encode(), claim)
                producer.confirm()
                producer.commit()
                for event in events:
                    live.metrics.events.labels(type(event).__name__.lower()).inc()
            if watch.moment > moment:
                producer.begin()
                topics.store(producer, MOMENT, moment := watch.moment)
                producer.confirm()
                producer.commit()
            has_read.set()
            stop.wait(WATCH_EVERY)
