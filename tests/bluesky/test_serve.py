"""`serve` as a process: whose feed a token shows, and what is in it."""

import asyncio
import base64
import json
import time
from contextlib import closing

import jwt
import pytest
from aiohttp import web

from scheduler.bluesky.identity import Directory
from scheduler.bluesky.names import GET_FEED
from scheduler.bluesky.network import Network
from scheduler.bluesky.serve import tokens
from scheduler.bluesky.store import Store
from tests.bluesky.fake import FakeNetwork
from tests.bluesky.running import Command, documented_metrics, eventually, http
from tests.bluesky.serving import ask, claims_in, delivery, guard
from tests.bluesky.wire import FEED, SERVICE, Key, did


class Served:
    def __init__(self, command, network, store):
        self.command, self.network, self.store = command, network, store

    def deliver(self, *messages):
        """Returns once they have been read."""
        unreadable = 'deliveries_total{outcome="unreadable"}'
        before = self.command.metric(unreadable)
        self.command.process.stdin.write(
            "".join(f"{json.dumps(one)}\n" for one in (*messages, "end")).encode()
        )
        self.command.process.stdin.flush()
        eventually(lambda: self.command.metric(unreadable) > before)

    def token(self, name, **changed):
        return self.network.keys[name].token(name, **changed)

    def feed(self, name):
        return claims_in(ask(self.command, self.token(name)))


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serve")
    options = {
        "database": folder / "bridge.db",
        "feed": FEED,
        "service_did": SERVICE,
        "listen": "127.0.0.1:0",
    }
    with (
        FakeNetwork() as network,
        closing(Store(folder / "bridge.db")) as store,
        Command(folder, "serve", plc=network.url, **options) as command,
    ):
        made = Served(command, network, store)
        guard(store, "ana", "masts")
        made.deliver(delivery("ana", "masts", 1))
        yield made
        command.process.stdin.close()
        eventually(lambda: command.probe("/readyz") == (503, "input: it has ended\n"))
        assert made.feed("ana") == ["masts"]
        assert command.stop() == 0
        assert "did:plc" not in command.log


def test_a_token_shows_its_own_feed_and_no_other(served):
    assert (served.feed("ana"), served.feed("stranger")) == (["masts"], [])
    assert claims_in(ask(served.command, served.token("ana", aud=f"{SERVICE}#bsky_fg"))) == ["masts"]


def test_a_p256_key_signs_too(served):
    served.network.keys["nist"] = Key("ES256")
    assert served.feed("nist") == []


def refusal(served, token):
    status, answer = ask(served.command, token)
    assert (status, answer["error"], "feed" in answer) == (401, "AuthenticationRequired", False)
    return answer["message"]


def test_a_forged_token_is_refused(served):
    assert "Signature verification failed" in refusal(served, served.network.keys["mallory"].token("ana"))
    header, _, signature = served.token("mallory").split(".")
    assert "Signature" in refusal(served, f"{header}.{served.token('ana').split('.')[1]}.{signature}")


def test_an_expired_token_is_refused(served):
    assert "expired" in refusal(served, served.token("ana", exp=int(time.time()) - 1))


@pytest.mark.parametrize("audience", ["did:web:other.test", f"{SERVICE}#other", None])
def test_a_token_for_another_audience_is_refused(served, audience):
    assert "aud" in refusal(served, served.token("ana", aud=audience)).lower()


@pytest.mark.parametrize("algorithm", ["none", "HS256"])
def test_a_token_cannot_choose_its_algorithm(served, algorithm):
    claims = jwt.decode(served.token("ana"), options={"verify_signature": False})
    secret = None if algorithm == "none" else served.network.keys["ana"].multibase
    assert "alg" in refusal(served, jwt.encode(claims, secret, algorithm))


@pytest.mark.parametrize(
    "changed",
    [
        {"lxm": "com.atproto.repo.createRecord"},
        {"lxm": None},
        {"exp": None},
        {"exp": [1]},
        {"exp": float("inf")},
        {"exp": float("nan")},
        {"iss": None},
        {"iss": "did:plc:ana#atproto_labeler"},
        {"iss": "did:key:zabc"},
    ],
    ids=str,
)
def test_a_token_with_other_claims_is_refused_before_anything_is_fetched(served, changed):
    before = len(served.network.requests)
    refusal(served, served.token("unseen", **changed))
    assert len(served.network.requests) == before


def test_what_is_no_token_is_refused(served):
    nested = base64.urlsafe_b64encode(b"[" * 2500).decode().rstrip("=")
    for token in (None, "x", "a.b.c", "é.é.é", f"{nested}.e30.", f"e30.{nested}."):
        refusal(served, token)


@pytest.mark.parametrize(("status", "ours"), [(404, 401), (500, 503)])
def test_an_unknown_issuer_is_refused_and_an_outage_is_not_blamed_on_the_reader(served, status, ours):
    async def failing(_):
        return web.Response(status=status)

    served.network.overrides["did:plc:gone"] = failing
    assert ask(served.command, served.token("gone"))[0] == ours


def test_a_key_is_cached_and_a_new_one_is_noticed(network):
    async def run():
        async with Network(False, max_wait=0, pace=0) as web_:
            checker = tokens.Tokens(Directory(web_, network.url), SERVICE, refetch_after=0)
            old = network.keys["ana"]
            for _ in range(3):
                assert await checker.reader(f"Bearer {old.token('ana')}") == did("ana")
            assert len(network.requests) == 1
            network.keys["ana"] = new = Key("ES256")
            assert await checker.reader(f"Bearer {new.token('ana')}") == did("ana")
            with pytest.raises(tokens.RefusedError):
                await checker.reader(f"Bearer {old.token('ana')}")

    asyncio.run(run())


def test_a_feed_is_newest_first_and_pages_skip_and_repeat_nothing(served):
    guard(served.store, "ben", *"abcdef")
    served.deliver(
        *(delivery("ben", claim, second) for claim, second in zip("cabde", [5, 1, 5, 5, 9], strict=True))
    )
    first = ask(served.command, served.token("ben"), limit=2)
    served.deliver(delivery("ben", "f", 10))
    rest = ask(served.command, served.token("ben"), limit=3, cursor=first[1]["cursor"])
    assert (claims_in(first), claims_in(rest), "cursor" in rest[1]) == (list("ed"), list("bca"), False)


def test_a_repeated_delivery_shows_once_and_keeps_its_place(served):
    guard(served.store, "cal", "g", "h")
    served.deliver(delivery("cal", "g", 1), delivery("cal", "h", 2), delivery("cal", "g", 3))
    assert served.feed("cal") == ["h", "g"]
    served.deliver(delivery("cal", "g", 4, "the claim came back"), delivery("cal", "g", 1))
    assert served.feed("cal") == ["g", "h"]


def test_a_retracted_claim_leaves_every_feed_for_good(served):
    guard(served.store, "dee", "retract-me", "retract-not")
    guard(served.store, "eve")
    served.deliver(
        *(delivery(name, claim, 1) for name in ("dee", "eve") for claim in ("retract-me", "retract-not"))
    )
    assert len(served.feed("dee") + served.feed("eve")) == 4
    served.deliver(
        {"type": "retract", "claim": "retract-me", "time": 2}, delivery("dee", "retract-me", 3, "late")
    )
    assert served.feed("dee") == served.feed("eve") == ["retract-not"]


def test_a_claim_shows_only_while_it_has_a_post_and_is_in_the_catalogue(served):
    guard(served.store, "fay")
    served.deliver(delivery("fay", "new", 1))
    for row, feed in [((None, 1), []), (("post-new", 1), ["new"]), (("post-new", 0), [])]:
        served.store.execute("REPLACE INTO claims VALUES ('new', ?, ?, 0)", row)
        assert served.feed("fay") == feed
    assert "has no post yet" in served.command.log


def test_nothing_is_kept_for_someone_who_did_not_ask(served):
    served.deliver(delivery("gus", "masts", 1))
    assert served.store.column("SELECT * FROM deliveries WHERE user = ?", did("gus")) == []
    assert "an empty --users file" in served.command.log


@pytest.mark.parametrize(
    "query",
    [{"feed": f"{FEED}2"}, {"limit": 0}, {"limit": 101}, {"cursor": "x"}, {"cursor": "9" * 30 + "-1"}],
    ids=str,
)
def test_a_bad_request_is_named(served, query):
    status, answer = ask(served.command, served.token("ana"), **query)
    assert (status, next(iter(query)) in answer["message"]) == (400, True)


def test_the_public_address_describes_the_service_and_has_no_metrics(served):
    address = served.command.address(GET_FEED)
    described = http(f"{address}/xrpc/app.bsky.feed.describeFeedGenerator")[1]
    assert described == {"did": SERVICE, "feeds": [{"uri": FEED}]}
    service = {"id": "#bsky_fg", "type": "BskyFeedGenerator", "serviceEndpoint": "https://feed.test"}
    assert http(f"{address}/.well-known/did.json")[1].items() >= {"id": SERVICE}.items()
    assert http(f"{address}/.well-known/did.json")[1]["service"] == [service]
    assert http(f"{address}/metrics")[0] == 404
    assert served.command.metric_names() == documented_metrics("serve")


@pytest.mark.parametrize(
    ("name", "read", "sent", "post"),
    [
        ("lia", "pt-PT,de", None, "pt"),
        ("mia", "fr, de-AT;q=0.8", "pt-BR", "de"),
        ("nia", "fr", "pt-BR", "pt"),
        ("pia", "*", None, "tides"),
    ],
)
def test_a_feed_has_a_claim_once_in_the_apps_language_or_else_the_deliverys(served, name, read, sent, post):
    guard(served.store, name, "tides")
    versions = [("de", "post-de"), ("en", "post-tides"), ("pt-br", "post-pt")]
    served.store.executemany("REPLACE INTO versions VALUES ('tides', ?, ?)", versions)
    served.deliver(delivery(name, "tides", 1) | {"content": {"language": sent}})
    assert claims_in(ask(served.command, served.token(name), {"Accept-Language": read})) == [post]
