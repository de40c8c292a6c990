"""`GET /explain?user=ID`: one user's load and pending claims, and when each prebunk is planned.

*Load* is a decaying count of the user's recent prebunks. A *pending* claim may reach the user and has had no
prebunk yet. This is personal data, so the route needs `--explain` and, beyond loopback, a token.
"""

import json
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

from scheduler.core.engine_view import Explanation
from scheduler.core.errors import InputError
from scheduler.core.units import NEVER
from scheduler.formats.times import format_time
from scheduler.options.address import Address
from scheduler.service.monitoring.http import Request, Response
from scheduler.service.monitoring.tokens import refusal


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
            return refusal(request, self._token)
        if not _is_loopback_host(request.headers.get("Host", "")):
            # Stops DNS rebinding, where a web page in the operator's browser points its name at 127.0.0.1.
            return Response.saying(HTTPStatus.FORBIDDEN, "without a token, ask for localhost or 127.0.0.1")
        return None

    def _answer(self, users: list[str]) -> Response:
        if len(users) != 1 or not users[0]:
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


def _is_loopback_host(host: str) -> bool:
    try:
        return Address.parse(host).is_loopback
    except InputError:
        return Address(host.strip("[]"), 80).is_loopback


def _as_json_object(explanation: Explanation) -> dict[str, Any]:
    return {
        "user": explanation.user,
        "load": round(explanation.load, 4),
        "last_delivery": time_as_json(explanation.last_delivery),
        "pending": pending_as_json(explanation),
    }


def pending_as_json(explanation: Explanation) -> list[dict[str, Any]]:
    return [
        {
            "claim": pending.claim,
            "risk": round(pending.risk, 4),
            "expected_exposure": time_as_json(pending.expected_exposure),
            "planned": time_as_json(pending.planned),
        }
        for pending in explanation.pending
    ]


def time_as_json(instant: int | None) -> str | None:
    return None if instant is None or instant == NEVER else format_time(instant)
