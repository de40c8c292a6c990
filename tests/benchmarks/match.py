"""`prebunk-scheduler match` with 100,000 reviews on real Kafka, beside the daemon reading shares.

Both run with their defaults. The daemon has the graph and the shares of the `daemon` benchmark, with six
followers a user. A post has some words and one link. One link in fifty is reviewed, and the others have
a long tail: over half of them are seen once.
"""

import json
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from scheduler.core.settings import Settings
from scheduler.transport.kafka.cluster import Cluster
from tests.benchmarks.daemon import sides
from tests.benchmarks.daemon.workload import USERS, Workload, as_records
from tests.benchmarks.harness import memory
from tests.broker import any_broker
from tests.match.reviews import publish, review
from tests.raw_kafka import CLIENTS
from tests.service import operating

MESSAGES = {"kafka-python": 150_000, "librdkafka": 600_000}
REVIEWED = 0.02
LATE = "https://rumours.example/late"


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    """Rows of (what, ours, beside, unit)."""
    count, rows = 2_000 if quick else 100_000, []
    reviews = [review(f"c{number}", _reviewed(number)) for number in range(count)]
    with tempfile.TemporaryDirectory() as scratch, any_broker() as broker:
        work = Workload(broker.address, Path(scratch), crowd=1, tick=Settings().tick)
        for client in CLIENTS:
            size = MESSAGES[client] // (10 if quick else 1)
            with (
                work.held_back(as_records(work.events(size))) as (topic, release),
                sides.daemon(work, topic, client) as daemon,
            ):
                beside = _rate(release, partial(daemon.metric, "events_total"), size)
            rate, sizes, delays = _match(work, client, reviews, _posts(size, count))
            rows += [
                (f"Posts read by match on {client}, beside shares read by the daemon", rate, beside, "/s"),
                ("Its memory after all the posts, beside after half", *sizes, "MiB"),
                ("Its longest delay of a post during a look back, beside before", *delays, "s"),
            ]
    return rows


def _reviewed(number):
    return f"https://rumours{number % 500}.example/story/{number}"


def _posts(size, review_count):
    rng, now = np.random.default_rng(0), int(time.time())
    users, pages = rng.integers(USERS, size=size).tolist(), rng.zipf(1.05, size).tolist()
    for user, page, is_reviewed in zip(users, pages, (rng.random(size) < REVIEWED).tolist(), strict=True):
        query = "?utm_source=app" if user % 4 == 0 else ""
        link = (
            _reviewed(page % review_count)
            if is_reviewed
            else f"https://www.news{page % 2000}.example/a/{page}"
        )
        post = {
            "user": str(user),
            "time": now,
            "text": f"Have you all seen this? {link}{query} I cannot believe it",
        }
        yield json.dumps(post).encode(), str(user).encode()


def _rate(release, progress, size, halfway=lambda: None):
    """From the first tenth of the messages to the last."""
    release()
    marks = []
    for part in (0.1, 0.5, 1):
        while (done := progress()) < part * size:
            time.sleep(0.2)  # A scrape takes some milliseconds.
        marks.append((done, time.monotonic()))
        if part == 0.5:
            halfway()
    return (marks[2][0] - marks[0][0]) / (marks[2][1] - marks[0][1])


def _match(work, client, reviews, posts):
    posts, catalogue, events = list(posts), publish(work.folder / "reviews.json", *reviews), work.topic()
    with work.held_back(posts) as (topic, release):
        options = {"catalogue": catalogue, "bootstrap-servers": work.address, "kafka-client": client}
        options |= {"posts-topic": topic, "input-topic": events, "group": topic, "http": "127.0.0.1:0"}
        flags = [f"--{name}={value}" for name, value in options.items()]
        with operating.daemon(work.folder / topic, *flags, name="match") as match:
            metric, resident = lambda name: match.metric(f"prebunk_match_{name}"), []
            match.until(lambda: metric("links") == len(reviews))
            match.until_ready()

            def note_memory():
                resident.insert(0, memory("VmRSS", match.process.pid))

            rate = _rate(release, partial(metric, "posts_total"), len(posts), note_memory)
            note_memory()
            delay = partial(_longest_delay, work, topic, events)
            calm = time.monotonic() + 3
            before = delay(lambda: time.monotonic() > calm)
            # The delay covers reading the changed catalogue as well as the look back.
            publish(catalogue, *reviews, review("late", LATE))
            during = delay(lambda: metric("posts_reread_total") >= len(posts))
    return rate, resident, (during, before)


def _longest_delay(work, posts, events, is_over):
    """From a post to its share, for one post after another."""
    producer, longest = work.producer(), 0.0
    with closing(Cluster(work.address).client.consumer(events)) as consumer:
        consumer.assign(consumer.end_offsets([0]))
        while not is_over():
            start, user = time.monotonic(), f"probe-{time.time_ns()}"
            producer.produce(posts, json.dumps({"user": user, "time": time.time(), "link": _reviewed(0)}))
            producer.flush()
            while not any(user.encode() in value for batch in consumer.poll(0.1) for value in batch.values()):
                if time.monotonic() > start + 120:
                    raise TimeoutError("a post has not become a share")
            longest = max(longest, time.monotonic() - start)
            time.sleep(0.1)
    return longest
