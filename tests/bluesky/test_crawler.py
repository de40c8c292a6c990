"""Fetching follows: paged, within limits, and right although the firehose goes on meanwhile."""

import asyncio
import threading
import time
from itertools import pairwise

import pytest
from aiohttp import web

from scheduler.bluesky.names import FOLLOW, LIKE
from scheduler.bluesky.network import PACE, Network
from scheduler.bluesky.process import Monitor, race
from scheduler.bluesky.read.crawler import Crawler
from tests.bluesky import wire
from tests.bluesky.reading import Reading


@pytest.fixture
def reading(store):
    made = Reading(store)
    assert made.commit("ana", wire.like()) == ["guard ana"]
    return made


def crawl(reading, network, until=None, *, max_follows=10_000, pace=0, allow_local=True):
    """Run the crawler until nothing waits, or `until()`. Returns the events."""
    until = until or (lambda: not reading.store.value("SELECT 1 FROM accounts WHERE due IS NOT NULL"))

    async def watch():
        async with asyncio.timeout(30):
            while not until():
                await asyncio.sleep(0.005)

    async def run():
        async with Network(allow_local, max_wait=0.5, pace=pace) as web_:
            crawler = Crawler(reading.store, reading.graph, web_, network.url, max_follows, Monitor())
            await race(crawler.run(), watch())

    asyncio.run(run())
    return reading.sent()


def many(count):
    return {f"{number:05}": f"u{number}" for number in range(count)}


def listed(network):
    return [url.query["repo"].removeprefix("did:plc:") for _, url in network.asked("listRecords")]


def test_follows_are_fetched_to_the_horizon_and_no_further(reading, network):
    network.follows.update(ana={"1": "ben"}, ben=many(250), u1={"1": "far"})
    assert sorted(crawl(reading, network)) == sorted(
        ["follow ana ben", *(f"follow ben u{n}" for n in range(250))]
    )
    assert set(listed(network)) == {"ana", "ben"}


def test_a_restart_goes_on_from_the_page_that_was_reached(reading, network):
    network.follows.update(ana={"1": "ben"}, ben=many(500))
    first = crawl(
        reading, network, lambda: reading.store.value("SELECT max(pages) FROM accounts") >= 3, pace=0.03
    )
    assert len(first + crawl(Reading(reading.store), network)) == 501
    assert len(first) < 501
    assert listed(network).count("ben") <= 7  # Five, an empty one, and one that was on its way.


def test_requests_to_one_server_are_spaced(reading, network):
    network.follows["ana"] = many(4)
    started = time.time()
    crawl(reading, network, pace=PACE)
    assert len(network.requests) == 11
    assert all(when - started >= number * PACE for number, (when, _) in enumerate(network.requests))


@pytest.mark.parametrize("status", [200, 429])
def test_a_server_at_its_limit_is_left_alone_until_it_resets(reading, network, status):
    network.follows["ana"], reset = {"1": "ben"}, time.time() + 1.5

    async def at_limit(_):
        del network.overrides["listRecords"]
        response = network.page("ana") if status == 200 else web.Response(status=429)
        response.headers.update({"ratelimit-remaining": "0", "ratelimit-reset": f"{reset:.3f}"})
        return response

    network.overrides["listRecords"] = at_limit
    assert crawl(reading, network) == ["follow ana ben"]
    assert network.asked("listRecords")[1][0] >= reset - 0.01


def test_a_failure_is_tried_again_later_and_holds_up_nobody_else(reading, network, caplog):
    network.follows.update(ana={"1": "ben", "2": "cal"}, ben={"1": "dee"}, cal={"1": "eve"})

    async def down_once(_):
        del network.overrides["did:plc:ben"]
        return web.Response(status=502)

    network.overrides["did:plc:ben"] = down_once
    assert crawl(reading, network)[2:] == ["follow cal eve", "follow ben dee"]
    [((first, _), (second, _))] = pairwise(network.asked("did:plc:ben"))
    assert second - first >= 1
    assert "answered 502" in caplog.text
    assert "did:plc" not in caplog.text


@pytest.mark.parametrize(
    ("operation", "events"),
    [(wire.delete(FOLLOW, "1"), ["follow ana cal"]), (wire.delete(LIKE, "like"), [])],
)
def test_a_page_that_the_firehose_overtook_brings_nothing_back(reading, network, operation, events):
    network.follows["ana"], overtaken = {"1": "ben", "2": "cal"}, threading.Event()

    async def slow(_):
        del network.overrides["listRecords"]
        await asyncio.to_thread(overtaken.wait, 30)
        return network.page("ana")

    def overtake():
        if network.asked("listRecords") and not overtaken.is_set():
            reading.commit("ana", operation)
            overtaken.set()
            ends.append(time.time() + 0.3)
        return ends and time.time() > ends[0] and not reading.store.value("SELECT max(due) FROM accounts")

    network.overrides["listRecords"], ends = slow, []
    assert crawl(reading, network, overtake) == events


def test_an_endless_list_is_cut_short_with_a_warning(reading, network, caplog):
    async def endless(request):
        records = [{"uri": "at://x/y/z", "value": junk} for junk in (None, 7, {"subject": "no DID"})]
        return web.json_response({"records": records, "cursor": request.query.get("cursor", "") + "x"})

    network.overrides["listRecords"] = endless
    assert crawl(reading, network, max_follows=300) == []
    assert (len(listed(network)), "raise --max-follows" in caplog.text) == (4, True)


def test_after_a_gap_missed_follows_unfollows_and_unlikes_are_made_good(reading, network):
    network.follows.update(ana={"1": "ben", "2": "cal"}, dee={"1": "eve"})
    reading.commit("dee", wire.like())
    crawl(reading, network)
    network.follows["ana"], network.likes = {"2": "cal", "3": "fay"}, {("ana", "like")}
    reading.tracker.missed(start_over=False)
    assert sorted(crawl(reading, network)) == [
        "follow ana fay",
        "unfollow ana ben",
        "unfollow dee eve",
        "unguard dee",
    ]


@pytest.mark.parametrize(("status", "events"), [(410, ["unguard ana", "erase ana"]), (404, []), (500, [])])
def test_after_a_gap_only_a_did_that_is_gone_for_good_counts_as_deleted(reading, network, status, events):
    async def failing(_):
        return web.Response(status=status)

    network.overrides["did:plc:ana"] = failing
    reading.tracker.missed(start_over=False)
    untried = "SELECT 1 FROM accounts WHERE NOT failures"
    assert crawl(reading, network, lambda: not reading.store.value(untried)) == events


@pytest.mark.parametrize(
    "frame",
    [
        wire.frame("#sync", seq=2, did="did:plc:ana"),
        wire.account(2, "ana"),
        wire.commit(2, "ana", tooBig=True),
        wire.commit(2, "ana", wire.follow("ben"), blocks=b"damaged"),
    ],
    ids=["sync", "active again", "too big", "damaged"],
)
def test_an_account_that_changed_unseen_is_fetched_again(reading, network, frame):
    crawl(reading, network)
    network.follows["ana"], network.likes = {"1": "ben"}, {("ana", "like")}
    assert reading.take(frame) + crawl(reading, network) == ["follow ana ben"]


@pytest.mark.parametrize(("scheme", "cause"), [("http", "not HTTPS"), ("https", "not public")])
def test_a_local_server_in_a_did_document_is_not_asked(reading, network, caplog, scheme, cause):
    network.pds = f"{scheme}://127.0.0.1:{network.port}"
    crawl(reading, network, lambda: reading.store.value("SELECT failures FROM accounts"), allow_local=False)
    assert (listed(network), cause in caplog.text) == ([], True)
