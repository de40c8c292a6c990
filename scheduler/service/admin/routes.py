"""The admin routes and the console's files, and what every request must pass first.

The token travels only in a header, which a browser never adds by itself, so no other site can act with it.
"""

from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from inspect import signature
from typing import Any, get_type_hints

import msgspec

from scheduler.admin.answers import Answer
from scheduler.core.errors import InputError
from scheduler.service.admin.changes import Changes
from scheduler.service.admin.reads import Reads
from scheduler.service.admin.shards import Shards
from scheduler.service.monitoring.http import Request, Response, Route
from scheduler.service.monitoring.tokens import refusal

_FILES = {"/console": "index.html", "/console/": "redirect.html", "/console/console.css": "console.css"}
_FILES |= {f"/console/{name}.js": f"{name}.js" for name in ("console", "actions", "daemon", "page", "views")}


def admin_routes(shards: Shards, token: str) -> dict[str, Route]:
    reads = Reads(shards)
    changes, routes = Changes(shards, reads.require_known), dict[str, Route]()
    for read in (reads.status, reads.claims, reads.claim, reads.recipients, reads.user, changes.applied):
        routes[f"/admin/{read.__name__}"] = _AdminRoute(read, token, ("GET", "HEAD", "POST"))
    for change in (changes.pause, changes.resume, changes.retract, changes.erase, changes.prebunk):
        routes[f"/admin/{change.__name__}"] = _AdminRoute(change, token, ("POST",))
    return routes | {path: partial(_file, name) for path, name in _FILES.items()}


def _file(name: str, _: Request) -> Response:
    body = files("scheduler.admin").joinpath("console", name).read_bytes()
    kind = "javascript" if name.endswith(".js") else name.partition(".")[2]
    return Response(HTTPStatus.OK, body, f"text/{kind}; charset=utf-8")


class _AdminRoute:
    """Calls a function with the request's parameters, which come in the query or as a JSON object."""

    def __init__(self, function: Callable[..., Answer], token: str, methods: tuple[str, ...]) -> None:
        self._function, self._token, self._methods = function, token, methods
        hints = get_type_hints(function, include_extras=True)
        fields: list[Any] = [
            (name, hints[name]) if each.default is each.empty else (name, hints[name], each.default)
            for name, each in signature(function).parameters.items()
        ]
        # A misspelled `claim` must not turn the pause of one claim into a pause of all.
        self._parameters = msgspec.defstruct("Parameters", fields, forbid_unknown_fields=True)

    def __call__(self, request: Request) -> Response:
        if refused := refusal(request, self._token):
            return refused
        if _is_from_another_site(request):
            return Response.saying(HTTPStatus.FORBIDDEN, "a request from another site is refused")
        if request.method not in self._methods:
            return Response.saying(HTTPStatus.METHOD_NOT_ALLOWED, "a change needs POST")
        try:
            given = {name: values[-1] for name, values in request.query.items()}
            given |= msgspec.json.decode(request.body or b"{}", type=dict)
            parameters = msgspec.structs.asdict(msgspec.convert(given, self._parameters, strict=False))
        except (ValueError, RecursionError) as error:
            return Response.saying(HTTPStatus.BAD_REQUEST, f"the request is not valid: {error}")
        try:
            answer = self._function(**parameters)
        except InputError as error:
            return Response.saying(HTTPStatus.UNPROCESSABLE_ENTITY, str(error))
        except (ConnectionError, TimeoutError) as error:
            cause = str(error) or "the daemon is too busy to answer: try again"
            return Response.saying(HTTPStatus.SERVICE_UNAVAILABLE, cause)
        return Response(HTTPStatus.OK, msgspec.json.encode(answer), "application/json")


def _is_from_another_site(request: Request) -> bool:
    headers = request.headers
    if site := headers.get("Sec-Fetch-Site"):  # Unlike `Host`, this is right behind a proxy too.
        return site not in ("same-origin", "none")
    return "Origin" in headers and headers["Origin"].partition("://")[2] != headers.get("Host")
