"""What `serve` is given, and how it is asked."""

from scheduler.bluesky.names import GET_FEED
from tests.bluesky.running import http
from tests.bluesky.wire import FEED, did


def delivery(name, claim, second, identity=None):
    return {"id": identity or f"{name}-{claim}", "user": did(name), "claim": claim, "time": second}


def guard(store, name, *claims):
    """As `read` and `setup` would leave it."""
    store.execute("INSERT INTO likes VALUES (?, 'like')", (did(name),))
    store.executemany("REPLACE INTO claims VALUES (?1, 'post-' || ?1, 1, 0)", [(claim,) for claim in claims])


def ask(command, token, headers=None, **query):
    url = f"{command.address(GET_FEED)}/xrpc/{GET_FEED}"
    return http(url, {"feed": FEED} | query, authorization=token and f"Bearer {token}", headers=headers)


def claims_in(answer):
    assert answer[0] == 200, answer
    return [item["post"].removeprefix("post-") for item in answer[1]["feed"]]
