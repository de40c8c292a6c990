"""Getting and renewing tokens. `test_security.py` takes them to a broker."""

import time
from types import SimpleNamespace

import pytest

from scheduler.transport.kafka.clients import oauth
from scheduler.transport.kafka.clients.base import ClusterError
from tests.transport.kafka.token_endpoint import SECRET, token_endpoint


@pytest.mark.parametrize("tells_expiry", [True, False])
def test_a_token_is_renewed_early_and_used_to_its_end_if_that_fails(monkeypatch, caplog, tells_expiry):
    def at(seconds):
        monkeypatch.setattr(oauth, "time", SimpleNamespace(time=lambda: start + seconds))
        return tokens.current().value

    with token_endpoint(1_000, tells_expiry) as endpoint:
        start, tokens = time.time(), oauth.Tokens(endpoint.url, "daemon", SECRET)
        assert [at(0)] == [at(400)] == endpoint.issued
        endpoint.reply = 503, "busy"
        assert [at(600)] == [at(900)] == endpoint.issued
        assert caplog.text.count("cannot be renewed") == 1
        with pytest.raises(ClusterError, match=r"cannot get a token from .*: HTTP status 503"):
            at(1_100)
        endpoint.reply, endpoint.lifetime = None, 5_000
        assert at(1_200) == endpoint.issued[1]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((400, {"error": "invalid_scope", "error_description": "No such"}), "invalid_scope: No such"),
        ((302, {}), "HTTP status 302"),
        ((200, ["a page"]), "no access_token"),
        ((200, {"access_token": "opaque"}), "when the token expires"),
        ((200, {"access_token": "opaque", "expires_in": "0"}), "already expired"),
    ],
)
def test_a_reply_without_a_usable_token_is_explained(reply, cause):
    with token_endpoint() as endpoint:
        endpoint.reply = reply
        with pytest.raises(ClusterError, match=cause):
            oauth.Tokens(endpoint.url, "daemon", SECRET).current()
