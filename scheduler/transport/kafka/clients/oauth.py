"""Tokens for SASL's OAUTHBEARER, by OAuth 2's client credentials grant. Every connection shares them."""

import base64
import logging
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, urlencode, urlsplit

import msgspec

from scheduler.core.errors import InputError
from scheduler.formats.limits import shown
from scheduler.http_client import fetch
from scheduler.options.address import Address
from scheduler.transport.kafka.clients.base import ClusterError

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1
_MAX_REPLY_BYTES = 1 << 20


class Token(NamedTuple):
    value: str
    #: The expiry time, in Unix seconds.
    expires: float


class _Reply(msgspec.Struct):
    access_token: str = ""
    expires_in: float | None = None
    error: str = ""
    error_description: str = ""


class _Claims(msgspec.Struct):
    exp: float


class Tokens:
    """A cached token, fetched at its first use. Thread-safe."""

    def __init__(
        self,
        url: str,
        client: str,
        secret: str,
        *,
        scope: str | None = None,
        extensions: Mapping[str, str] = {},
        ca_file: Path | None = None,
    ) -> None:
        """`extensions` go to the broker with each token. `ca_file` is trusted besides the system's."""
        _check_url(url)
        self._url, self._ca_file, self.extensions = url, ca_file, extensions
        self._login = f"{quote(client, safe='')}:{quote(secret, safe='')}"
        self._form = urlencode({"grant_type": "client_credentials", **({"scope": scope} if scope else {})})
        self._lock = threading.Lock()
        self._token, self._renew_at, self._failure = Token("", 0), 0.0, ""

    def current(self) -> Token:
        """The token, renewed after half its life. Raises `ClusterError` if it has expired all the same."""
        with self._lock:
            if time.time() >= self._renew_at:
                self._renew()
            if time.time() >= self._token.expires:
                raise ClusterError(f"cannot get a token from {self._url}: {self._failure}")
            return self._token

    def _renew(self) -> None:
        try:
            self._token, self._failure = self._fetch(), ""
            self._renew_at = (time.time() + self._token.expires) / 2
        except (OSError, ValueError) as error:
            failure = str(error)
            if self._token.value and failure != self._failure:
                log.warning("The token for Kafka cannot be renewed at %s: %s", self._url, failure)
            self._failure, self._renew_at = failure, time.time() + _RETRY_SECONDS

    def _fetch(self) -> Token:
        asked = time.time()
        status, body = fetch(
            self._url, "application/json", self._login, _MAX_REPLY_BYTES, self._form, self._ca_file
        )
        try:
            reply = msgspec.json.decode(body, type=_Reply, strict=False)
        except (msgspec.DecodeError, UnicodeDecodeError):
            reply = _Reply()
        if status != 200:
            said = ": ".join(filter(None, (reply.error, reply.error_description)))
            advice = ". Check --sasl-username, its secret and --oauth-scope" if status in (400, 401) else ""
            raise ValueError(f"HTTP status {status}{f', {shown(said)}' if said else ''}{advice}")
        if not reply.access_token:
            raise ValueError("the reply has no access_token")
        expires = _expiry(reply.access_token) if reply.expires_in is None else asked + reply.expires_in
        if expires <= time.time():
            raise ValueError("the token has already expired")
        return Token(reply.access_token, expires)


def _check_url(url: str) -> None:
    try:
        parts = urlsplit(url)
        is_local = Address(parts.hostname or "", parts.port or 0).is_loopback
    except ValueError as error:
        raise InputError(f"--oauth-token-url is not a URL: {error}") from None
    if "@" in parts.netloc:
        raise InputError("--oauth-token-url must hold no login: give --sasl-username and its secret")
    if not parts.hostname or not (parts.scheme == "https" or (parts.scheme == "http" and is_local)):
        raise InputError(
            "--oauth-token-url is sent the secret, so it must be https://, or http:// on loopback"
        )


def _expiry(token: str) -> float:
    """The `exp` claim of a JSON Web Token, in Unix seconds."""
    try:
        return msgspec.json.decode(base64.urlsafe_b64decode(token.split(".")[1] + "=="), type=_Claims).exp
    except (IndexError, ValueError, msgspec.DecodeError):
        raise ValueError("neither the reply nor its token says when the token expires") from None
