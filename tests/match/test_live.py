"""`match` as a process: on a pipe, and on a real broker."""

import json
import random
import re
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from scheduler.core.units import SECOND
from scheduler.formats.times import parse_time
from scheduler.match.metrics import Metrics
from scheduler.match.options import MatchOptions
from scheduler.transport.kafka.cluster import ensure_topic
from tests.match.reviews import LINK, publish, review
from tests.raw_kafka import cluster_at
from tests.service.operating import command, daemon, eventually, get

pytestmark = pytest.mark.slow

OTHER = "https://rumours.example/fares"
HOUR = 3600


def matching(folder, catalogue, *flags):
    return daemon(folder, "--catalogue", catalogue, "--http", "127.0.0.1:0", *flags, name="match")


def test_on_a_pipe_a_changed_catalogue_is_taken_up_unless_it_is_empty_or_faulty(tmp_path):
    catalogue, now = publish(tmp_path / "reviews.json"), int(time.time())
    with matching(tmp_path, catalogue) as match:
        match.until_ready()
        publish(catalogue, review("c"))
        match.until(lambda: match.deliveries)
        for count, text in enumerate(["[]", '[{"claim": "c", "ti', ""], 2):
            catalogue.write_text(text)
            match.until(lambda count=count: match.log.count("is not taken up") >= count)
        assert match.metric("prebunk_match_catalogue_refused") == 1
        match.send(
            {"user": "ana", "link": LINK, "time": now - HOUR},
            {"user": "ben", "link": LINK, "time": now - 100 * HOUR},
            {"user": "cy", "text": "No link", "time": now},
            "not JSON",
            {"user": "dee", "text": LINK, "time": now + HOUR},
        )
        match.until(lambda: len(match.deliveries) == 3)
        counts = {"matched": 2, "too_old": 1, "no_link": 1, "invalid": 1}
        assert {name: match.metric("prebunk_match_posts_total", outcome=name) for name in counts} == counts
        publish(catalogue, review("c", verdict="True"))
        match.until(lambda: len(match.deliveries) == 4)
        match.send({"user": "eve", "link": LINK, "time": now + HOUR})
        match.process.stdin.close()
        assert match.process.wait() == 0
    words, early, late, retraction = match.deliveries
    assert (words["title"], retraction["type"]) == ("Not so (en)", "retract")
    assert (early["time"], parse_time(early["posted"])) == (words["time"], (now - HOUR) * SECOND)
    assert (late["user"], "posted" in late) == ("dee", False)
    assert "offset 3: not JSON" in match.log


def test_a_faulty_catalogue_at_the_first_start_is_an_error(tmp_path):
    (tmp_path / "reviews.json").write_text('[{"claim": ')
    with matching(tmp_path, tmp_path / "reviews.json") as match:
        assert match.process.wait() == 2
    assert "reviews.json, line" in match.log


class Site:
    """Topics of three partitions, and the processes on them."""

    def __init__(self, folder, address, name, client, cleanup):
        self.folder, self.name, self.cluster, self.cleanup = folder, name, cluster_at(address), cleanup
        self.catalogue = publish(folder / "reviews.json", review("other", OTHER))
        self.flags = ("--bootstrap-servers", address, "--kafka-client", client, "--input-topic", f"{name}-in")
        self.producer = cleanup.enter_context(closing(self.cluster.client.producer()))
        self._consumers, self._read, self._count = {}, {}, 0
        for topic in ("posts", "in", "out"):
            ensure_topic(self.cluster, f"{name}-{topic}", 3)

    def match(self):
        self._count += 1
        own = (
            "--posts-topic",
            f"{self.name}-posts",
            "--group",
            f"{self.name}-match",
            "--session-timeout",
            "6s",
        )
        folder = self.folder / f"match-{self._count}"
        return self.cleanup.enter_context(matching(folder, self.catalogue, *self.flags, *own))

    def write(self, topic, *messages, key="user"):
        for message in messages:
            self.producer.send(f"{self.name}-{topic}", json.dumps(message).encode(), message[key].encode())
        self.producer.confirm()

    def read(self, topic):
        """All committed records so far, each with its partition."""
        if topic not in self._consumers:
            consumer = self.cluster.client.consumer(f"{self.name}-{topic}")
            self._consumers[topic] = self.cleanup.enter_context(closing(consumer))
            consumer.assign(dict.fromkeys(range(3), 0))
        found = self._read.setdefault(topic, [])
        while batches := self._consumers[topic].poll(0.2):
            found += [
                json.loads(each.value) | {"partition": each.partition} for batch in batches for each in batch
            ]
        return found

    def sharers(self):
        return {event["user"] for event in self.read("in") if "user" in event}


@pytest.fixture
def site(tmp_path, kafka, unique, client):
    with ExitStack() as cleanup:
        yield Site(tmp_path, kafka.address, unique, client, cleanup)


def test_a_late_review_reaches_each_follower_once_though_match_is_killed(site, client):
    rng, now, sharers = random.Random(client), int(time.time()), [f"s{number}" for number in range(30)]
    follows = [f"{language}-{user},{user}" for user in [*sharers, "too-old"] for language in ("en", "de")]
    (site.folder / "graph.csv").write_text("\n".join(["follower,followee", *follows]))
    (site.folder / "users.csv").write_text(
        "\n".join(["user,language", *(f"{each.partition(',')[0]},{each[:2]}" for each in follows)])
    )
    options = {"graph": site.folder / "graph.csv", "users": site.folder / "users.csv", "policy": "delayed"}
    options |= {
        "output-topic": f"{site.name}-out",
        "group": site.name,
        "stale-after": "1h",
        "http": "127.0.0.1:0",
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    site.cleanup.enter_context(daemon(site.folder / "daemon", *site.flags, *flags))
    match = site.match()
    match.until_ready()
    posts = [{"user": user, "text": f"Look: {LINK}", "time": now - 2 * HOUR} for user in sharers]
    posts += [{"user": f"n{n}", "link": f"https://news.example/{n}", "time": now} for n in range(5_000)]
    rng.shuffle(posts)
    site.write("posts", {"user": "too-old", "link": LINK, "time": now - 100 * HOUR}, *posts)
    match.until(lambda: match.metric("prebunk_match_posts_total") > len(posts))

    publish(site.catalogue, review("c"), review("d", language="de"))
    for sign in ("Claims that change: 2", "Matching partitions"):
        match.until(lambda match=match, sign=sign: sign in match.log)
        time.sleep(rng.uniform(0, 0.4))
        match.process.kill()
        match = site.match()
    match.until(lambda: site.sharers() == set(sharers))
    site.write("posts", {"user": "too-old", "link": LINK, "time": time.time() + 1})
    eventually(lambda: len(site.read("out")) >= len(follows))

    sent = {each["user"]: each for each in site.read("out")}
    assert len(site.read("out")) == len(sent) == len(follows)
    for user, each in sent.items():
        assert (each["claim"], each["content"]["title"]) == ("c", f"Not so ({user[:2]})")
        assert each.get("interrupt", True) == user.endswith("too-old")
    of_claim = [event for event in site.read("in") if event["claim"] == "c"]
    assert [row for row, event in enumerate(of_claim) if event.get("type") == "prebunk"] == [0, 1]
    assert len({event["partition"] for event in of_claim}) == 1


def test_a_group_shares_the_posts_and_a_restart_neither_looks_back_nor_repeats_words(site):
    def post(prefix):
        users = {f"{prefix}{number}" for number in range(30)}
        site.write("posts", *({"user": user, "link": LINK, "time": time.time()} for user in users))
        return users

    def partitions(match):
        return ["", *re.findall(r"Matching partitions (.*) of", match.log)][-1].split(", ")

    before, pair = post("before"), [site.match()]
    pair[0].until_ready()
    pair.append(site.match())  # The first has to give up a partition while it is at work.
    pair[0].until(lambda: sorted(partitions(pair[0]) + partitions(pair[1])) == ["0", "1", "2"])
    publish(site.catalogue, review("c"))
    pair[0].until(lambda: site.sharers() == before)
    during = post("during")
    pair[0].until(lambda: site.sharers() == before | during)
    for match in pair:
        assert match.metric("prebunk_match_events_total", type="share") > 0
        match.until(lambda match=match: not match.metric("prebunk_match_looking_back"))
    for match in pair:
        match.process.terminate()
    assert [match.process.wait() for match in pair] == [0, 0]

    count, meanwhile = len(site.read("in")), post("meanwhile")
    (match := site.match()).until_ready()
    match.until(lambda: site.sharers() > meanwhile)
    assert sorted(event["user"] for event in site.read("in")[count:]) == sorted(meanwhile)
    assert (match.metric("prebunk_match_posts_reread_total"), get(match.address, "/healthz")[0]) == (0, 200)
    publish(site.catalogue, review("c", verdict="True"))
    match.until(lambda: site.read("in")[-1].get("type") == "retract")


def test_a_recording_can_go_to_the_daemons_topic(site):
    (site.folder / "posts.csv").write_text(f"user,link,time\nana,{OTHER},2026-03-01\n")
    assert (
        command("match", "--catalogue", site.catalogue, "--posts", site.folder / "posts.csv", *site.flags)[0]
        == 0
    )
    eventually(site.sharers)
    assert [event.get("type") for event in site.read("in")] == ["prebunk", None]


def test_the_page_has_every_option_and_metric():
    page = (Path(__file__).parents[2] / "docs" / "match.md").read_text()
    for item in MatchOptions.declared():
        assert re.search(rf"(?m)^\| [^|]*`{item.flag}`[^|]*\|[^|]*{item.default or ''}", page), item.flag
    names = {family.name for family in Metrics().registry.collect() if family.name.startswith("prebunk")}
    assert names == set(re.findall(r"`(prebunk_match_\w+?)(?:_total)?`", page))
