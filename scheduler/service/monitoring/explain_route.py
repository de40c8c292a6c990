"""`GET /explain?user=ID`: one user's load and pending claims, and when each prebunk is planned.

*Load* is a decaying count of the user's recent prebunks. A *pending* claim may reach the user and has had no
prebunk yet. This is personal data, so the route needs `--explain` and, beyond loopback, a token.
"""

import json
from collections.abc import Callable
from hashlib import sha256
from hmac import compare_digest
from http import HTTPStatus
from typing import Any

from scheduler.core.engine_view import Explanation
from scheduler.core.errors import InputError
from scheduler.formats.times import format_time
from scheduler.options.address import Address
from scheduler.service.monitoring.http import Request, Response


class ShardElsewhereError(LookupError):
    """The user's shard is not being served by this process."""


class ExplainRoute:
    def __init__(self, token: str | None) -> None:
        self._token = token
        #: `Daemon.explain`, once there is a daemon: the server is up before the graph is loaded.
        self.source: Callable[[str], Explanation | None] | None = None

    def __call__(self, request: Request) -> Response:
        return self._refuse_if_unauthorized(request) or self._answer(request.query.get("user", []))

    def _refuse_if_unauthorized(self, request: Request) -> Response | None:
        if self._token:
            scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not compare_digest(_digest(offered), _digest(self._token)):
                return Response.saying(HTTPStatus.UNAUTHORIZED, "the token is missing or wrong")
        elif not _is_loopback_host(request.headers.get("Host", "")):
            # Stops DNS rebinding, where a web page in the operator's browser points its name at 127.0.0.1.
            return Response.saying(HTTPStatus.FORBIDDEN, "without a token, ask for localhost or 127.0.0.1")
        return None

    def _answer(self, users: list[str]) -> Response:
        if len(users) != 1:
            return Response.saying(HTTPStatus.BAD_REQUEST, "ask for one user: /explain?user=ID")
        if self.source is None:
            return Response.saying(HTTPStatus.SERVICE_UNAVAILABLE, "the daemon is still loading its files")
        try:
            explanation = self.source(users[0])
        except ShardElsewhereError as error:
            return Response.saying(HTTPStatus.MISDIRECTED_REQUEST, str(error))
        except TimeoutError:
            return Response.saying(HTTPStatus.SERVICE_UNAVAILABLE, "the loop is too busy to answer")
        if explanation is None:
            return Response.saying(
                HTTPStatus.UNPROCESSABLE_ENTITY,
                "that user is not guarded: not in the graph, not in --users, or opted out, or held out",
            )
        return Response(HTTPStatus.OK, json.dumps(_as_json_object(explanation)).encode(), "application/json")


def _digest(token: str) -> bytes:
    """Tokens are compared by digest, so that the time taken does not reveal their length."""
    return sha256(token.strip().encode(errors="replace")).digest()


def _is_loopback_host(host: str) -> bool:
    try:
        return Address.parse(host).is_loopback
    except InputError:
        return Address(host.strip("[]"), 80).is_loopback


def _as_json_object(explanation: Explanation) -> dict[str, Any]:
    def time(instant: int | None) -> str | None:
        return None if instant is None else format_time(instant)

    return {
        "user": explanation.user,
        "load": round(explanation.load, 4),
        "last_delivery": time(explanation.last_delivery),
        "pending": [
            {
                "claim": pending.claim,
                "risk": round(pending.risk, 4),
                "expected_exposure": time(pending.expected_exposure),
                "planned": time(pending.planned),
            }
            for pending in explanation.pending
        ],
    }
