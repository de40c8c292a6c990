"""The feed generator's public routes."""

import logging
import re
from urllib.parse import unquote

from aiohttp import web

from scheduler.bluesky.names import GET_FEED
from scheduler.bluesky.network import RemoteError
from scheduler.bluesky.process import Monitor, Routes
from scheduler.bluesky.serve.tokens import RefusedError, Tokens
from scheduler.bluesky.store import Store
from scheduler.core.contents import choose_version, language_key

log = logging.getLogger(__name__)

_PAGE = """
SELECT time, number, claim, language, post FROM deliveries JOIN claims USING (claim)
WHERE user = ? AND (time, number) < (?, ?) AND post IS NOT NULL AND listed AND NOT retracted
ORDER BY time DESC, number DESC LIMIT ?
"""
_VERSIONS = "SELECT language, post FROM versions WHERE claim = ?"
_TOP = f"{'9' * 18}-0"
_OUTCOMES = {200: "ok", 400: "bad_request", 401: "refused", 503: "unavailable"}


class Feed:
    def __init__(self, store: Store, feed: str, service: str, tokens: Tokens, monitor: Monitor) -> None:
        self._store, self._feed, self._service, self._tokens = store, feed, service, tokens
        self._requests = monitor.counter("requests", "Requests for a feed.", outcome=(*_OUTCOMES.values(),))

    def routes(self) -> Routes:
        routes = {
            f"/xrpc/{GET_FEED}": self._counted,
            "/xrpc/app.bsky.feed.describeFeedGenerator": self._description,
        }
        return routes | (
            {"/.well-known/did.json": self._document} if self._service.startswith("did:web:") else {}
        )

    async def _counted(self, request: web.Request) -> web.Response:
        response = await self._skeleton(request)
        self._requests.labels(_OUTCOMES[response.status]).inc()
        response.headers["Cache-Control"] = "private, no-store"
        if response.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        return response

    async def _skeleton(self, request: web.Request) -> web.Response:
        query = request.query
        limit, cursor = query.get("limit", "50"), query.get("cursor") or _TOP
        if query.get("feed") != self._feed:
            return _error(400, "UnknownFeed", f"the only feed here is {self._feed}")
        if not re.fullmatch(r"[1-9][0-9]?|100", limit):
            return _error(400, "InvalidRequest", "limit must be from 1 to 100")
        if not re.fullmatch(r"[0-9]{1,18}-[0-9]{1,18}", cursor):
            return _error(400, "InvalidRequest", "the cursor is not one of ours")
        try:
            user = await self._tokens.reader(request.headers.get("Authorization", ""))
        except RefusedError as error:
            return _error(401, "AuthenticationRequired", str(error))
        except RemoteError as error:
            # The cause stays here: it would tell a stranger what this machine can and cannot reach.
            log.warning("A token could not be checked: %s", error)
            return _error(503, "UpstreamFailure", "the key of the token's issuer cannot be fetched")
        size = int(limit)
        rows = self._store.execute(_PAGE, (user, *map(int, cursor.split("-")), size + 1)).fetchall()
        # An app sends the languages that its user reads, and hides posts in any other.
        read = re.findall(r"(?:^|,) *([A-Za-z][\w-]{1,34})", request.headers.get("Accept-Language", ""))[:10]
        posts = (self._version(claim, [*read, sent]) or post for *_, claim, sent, post in rows[:size])
        page: dict[str, object] = {"feed": [{"post": post} for post in posts]}
        if len(rows) > size:
            time, number, *_ = rows[size - 1]
            page["cursor"] = f"{time}-{number}"
        return web.json_response(page)

    def _version(self, claim: str, wanted: list[str | None]) -> str | None:
        """The claim's post in the first of these languages that it has."""
        posts: dict[str, str] = dict(self._store.execute(_VERSIONS, (claim,)))
        for language in filter(None, wanted if posts else ()):
            place, fallback = choose_version(tuple(posts), language_key(language), None)
            if fallback != "first":
                return list(posts.values())[place]
        return None

    async def _description(self, _: web.Request) -> web.Response:
        return web.json_response({"did": self._service, "feeds": [{"uri": self._feed}]})

    async def _document(self, _: web.Request) -> web.Response:
        endpoint = f"https://{unquote(self._service.removeprefix('did:web:'))}"
        service = {"id": "#bsky_fg", "type": "BskyFeedGenerator", "serviceEndpoint": endpoint}
        context = ["https://www.w3.org/ns/did/v1"]
        return web.json_response({"@context": context, "id": self._service, "service": [service]})


def _error(status: int, name: str, message: str) -> web.Response:
    return web.json_response({"error": name, "message": message}, status=status)
