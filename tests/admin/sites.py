"""Web servers beside the daemon, on loopback: a proxy in front of it, or another site."""

import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Proxy(BaseHTTPRequestHandler):
    """Serves the daemon at `server.target` under /team. While that is down, it answers as an ingress does."""

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        try:
            with closing(HTTPConnection(self.server.target, timeout=60)) as connection:
                path = self.path.removeprefix("/team") if self.path.startswith("/team/") else "/outside"
                connection.request(self.command, path, body, {**self.headers, "Host": "inside"})
                response = connection.getresponse()
                status, headers, body = response.status, response.getheaders(), response.read()
        except OSError:
            status, headers, body = 503, [("Content-Type", "text/html")], b"<h1>No upstream</h1>"
        self.send_response_only(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        self.do_GET()


@contextmanager
def site(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
