"""The daemon's HTTP server: a few routes, answered by threads of their own."""

import io
import logging
import os
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from email.message import Message
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import parse_qs

from prometheus_client.exposition import choose_encoder

from scheduler.core.errors import InputError
from scheduler.metric_set import MetricSet
from scheduler.options.address import DEFAULT_ADDRESS, Address
from scheduler.service.monitoring.health import Health

log = logging.getLogger(__name__)

#: Requests share the interpreter with the shards, so each route may use 1/20 of a core at most.
_CPU_SHARE_DIVISOR = 20
#: A connection holds a thread. These many may be sending their request, and these many may be on each route.
_MAX_RECEIVING, _MAX_PER_ROUTE = 64, 32
#: The seconds in which a whole request must arrive, and the most bytes in its headers.
_RECEIVE_WITHIN, _MAX_HEADER_BYTES = 10.0, 32 * 1024
_MAX_BODY_BYTES = 512 * 1024
#: A page of ours loads only our own files and runs no inline code, and no other site may frame or read it.
_SAFETY_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


class Request(NamedTuple):
    query: Mapping[str, list[str]]
    headers: Message
    method: str = "GET"
    body: bytes = b""


class Response(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str = "text/plain; charset=utf-8"

    @classmethod
    def saying(cls, status: HTTPStatus, text: str) -> "Response":
        return cls(status, f"{text}\n".encode())


Route: TypeAlias = Callable[[Request], Response]


def monitoring_routes(metrics: MetricSet, health: Health) -> dict[str, Route]:
    """The routes that are always on. No route here waits for a shard, or shows a user or a claim."""

    def scrape(request: Request) -> Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return Response(HTTPStatus.OK, encode(metrics.registry), content_type)

    def probe(problem: str | None) -> Response:
        return Response.saying(HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK, problem or "ok")

    return {
        "/metrics": scrape,
        "/healthz": lambda _: probe(health.why_unhealthy()),
        "/readyz": lambda _: probe(health.why_unready()),
    }


@contextmanager
def serving(
    routes: Mapping[str, Route], address: Address | None, usual: Address = DEFAULT_ADDRESS
) -> Iterator[Address]:
    """Serve `routes` until the `with` block ends, and yield the address that they are served on.

    A busy `address` is an error. None means the `usual` one, or a free port if another process has that.
    """
    with _listen(routes, address, usual) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="http", daemon=True).start()
        try:
            yield server.address
        finally:
            server.shutdown()


def _listen(routes: Mapping[str, Route], address: Address | None, usual: Address) -> "_Server":
    try:
        return _Server(address or usual, routes)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        if address:
            raise InputError(f"cannot listen on {address}: {cause}. Give --http another address.") from error
    server = _listen(routes, usual._replace(port=0), usual)
    log.warning("Cannot listen on %s (%s), so using %s. Choose with --http.", usual, cause, server.address)
    return server


class _Throttle:
    """Caps a route's CPU use: admits one request at a time, then pauses in proportion to the CPU it used."""

    def __init__(self) -> None:
        self._lock, self._next_at = threading.Lock(), 0.0
        #: One is held by each request, from before it waits for its turn until its answer is sent.
        self.places = threading.BoundedSemaphore(_MAX_PER_ROUTE)

    @contextmanager
    def admit(self) -> Iterator[None]:
        with self._lock:
            time.sleep(max(self._next_at - time.monotonic(), 0))
            yield
            # Each request has a new thread, so `thread_time` is this request's CPU time, parsing included.
            self._next_at = time.monotonic() + (_CPU_SHARE_DIVISOR - 1) * time.thread_time()


class _Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = socket.SOMAXCONN
    # A restart must not wait for old connections to expire. On Windows the flag would share a busy port.
    allow_reuse_address = os.name != "nt"

    def __init__(self, address: Address, routes: Mapping[str, Route]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self.routes = routes
        #: A throttle for each route, so that no probe waits behind a scrape. Unknown paths share one.
        self.throttles = {path: _Throttle() for path in (*routes, None)}
        #: The deadline of each connection whose request is still arriving, oldest first.
        self._receiving: dict[socket.socket, float] = {}
        super().__init__(address, _Handler)
        self.address = address._replace(port=self.socket.getsockname()[1])

    def process_request(self, request: Any, client_address: Any) -> None:
        self._receiving[request] = time.monotonic() + _RECEIVE_WITHIN
        super().process_request(request, client_address)

    def service_actions(self) -> None:
        """Hang up on late requests, and on the oldest if there are too many: a probe's arrives at once."""
        for newer, (connection, deadline) in enumerate(reversed(self._receiving.copy().items())):
            if (newer >= _MAX_RECEIVING or time.monotonic() > deadline) and self.end_receiving(connection):
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def end_receiving(self, connection: socket.socket) -> bool:
        """Lift the deadline. False if the server has hung up, in which case the request may be cut short."""
        return self._receiving.pop(connection, None) is not None

    def shutdown_request(self, request: Any) -> None:
        self.end_receiving(request)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("An HTTP client went away before its answer.", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    #: Seconds for which a client that does not read its answer may hold a thread.
    timeout = 10

    def parse_request(self) -> bool:
        """Read the headers within our limit first. The standard library's own allows 6 MB of them."""
        stream, headers = self.rfile, b""
        while (line := stream.readline(_MAX_HEADER_BYTES)).strip(b"\r\n"):
            if len(headers := headers + line) >= _MAX_HEADER_BYTES:
                raise ConnectionAbortedError("the headers are too long")
        self.rfile = io.BytesIO(headers)
        is_valid, self.rfile = super().parse_request(), stream
        return is_valid

    def do_GET(self, body: bytes = b"") -> None:
        if not self.server.end_receiving(self.connection):
            return
        path, _, query = self.path.partition("?")
        throttle = self.server.throttles.get(path, self.server.throttles[None])
        if not throttle.places.acquire(blocking=False):
            self._send(Response.saying(HTTPStatus.TOO_MANY_REQUESTS, "too many requests wait for this route"))
            return
        try:
            with throttle.admit():
                response = self._answer(path, query, body)
            self._send(response)
        finally:
            throttle.places.release()

    def do_HEAD(self) -> None:
        self.do_GET()

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "0")
        if not self.path.startswith("/admin/"):
            self._send(Response.saying(HTTPStatus.NOT_IMPLEMENTED, "only the admin routes take POST"))
        elif "Transfer-Encoding" in self.headers or not re.fullmatch("[0-9]{1,15}", length):
            self._send(Response.saying(HTTPStatus.LENGTH_REQUIRED, "give the body's Content-Length"))
        elif int(length) > _MAX_BODY_BYTES:
            cause = f"a body has at most {_MAX_BODY_BYTES} bytes"
            self._send(Response.saying(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, cause))
        elif len(body := self.rfile.read(int(length))) == int(length):
            self.do_GET(body)

    def _send(self, response: Response) -> None:
        self.send_response(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        for name, value in _SAFETY_HEADERS.items():
            self.send_header(name, value)
        if response.status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", "Bearer")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(response.body)

    def _answer(self, path: str, query: str, body: bytes) -> Response:
        routes = self.server.routes
        if path not in routes:
            return Response.saying(HTTPStatus.NOT_FOUND, f"the routes are {', '.join(routes)}")
        try:
            return routes[path](
                Request(parse_qs(query, keep_blank_values=True), self.headers, self.command, body)
            )
        except Exception:
            log.exception("The route %s failed.", path)
            return Response.saying(HTTPStatus.INTERNAL_SERVER_ERROR, "the daemon's log has the cause")

    def version_string(self) -> str:
        return "prebunk-scheduler"

    def log_message(self, format: str, *args: Any) -> None:
        """There is no access log: probes would fill it, and a request can name a user."""
