"""An OAuth 2 token endpoint on loopback. It gives the client `daemon` unsigned JSON Web Tokens."""

import base64
import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus

SECRET = "correct: horse+battery"


def _part(fields):
    return base64.urlsafe_b64encode(json.dumps(fields).encode()).decode().rstrip("=")


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        status, reply = self.server.reply or self._grant(form, *map(unquote_plus, login.split(":")))
        self.send_response(status)
        self.send_header("Location", self.server.url)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def _grant(self, form, client, secret):
        if (form["grant_type"], client, secret) != ("client_credentials", "daemon", SECRET):
            return 401, {"error": "invalid_client"}
        now, server = time.time(), self.server
        claims = {"sub": client, "iat": now - 1, "exp": now + server.lifetime, "scope": form.get("scope", "")}
        server.issued.append(token := f"{_part({'alg': 'none'})}.{_part(claims)}.")
        return 200, {
            "access_token": token,
            **({"expires_in": server.lifetime} if server.tells_expiry else {}),
        }

    def log_message(self, *_):
        pass


@contextmanager
def token_endpoint(lifetime=3600, tells_expiry=True):
    """While its `reply` is set, it answers with that status and body."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.lifetime, server.tells_expiry, server.reply, server.issued = lifetime, tells_expiry, None, []
        server.url = f"http://127.0.0.1:{server.server_port}/token"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
