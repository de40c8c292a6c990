"""As much of a Schema Registry as serializers and the daemon use, on loopback."""

import base64
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class LocalRegistry(ThreadingHTTPServer):
    def __init__(self, login):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.login = f"http://127.0.0.1:{self.server_port}", login
        #: While this is set, it is the status of every reply.
        self.failure = None
        self.schemas, self.asked = [], []

    def register(self, subject, entry):
        self.schemas.append(entry | {"subject": subject, "version": 1, "id": len(self.schemas) + 1})
        return self.schemas[-1]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        entry = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._reply(200, self.server.register(unquote(urlsplit(self.path).path.split("/")[2]), entry))

    def do_GET(self):
        server, route = self.server, unquote(urlsplit(self.path).path)
        server.asked.append(route)
        routes = {"/schemas/types": ["AVRO", "JSON", "PROTOBUF"]}
        for entry in server.schemas:
            routes[f"/schemas/ids/{entry['id']}"] = routes[f"/subjects/{entry['subject']}/versions/1"] = entry
        token = base64.b64encode((server.login or "").encode()).decode()
        if server.failure:
            self._reply(server.failure, {})
        elif server.login and self.headers["Authorization"] != f"Basic {token}":
            self._reply(401, {"error_code": 401})
        elif route in routes:
            self._reply(200, routes[route])
        else:
            self._reply(404, {"error_code": 40403 if route.startswith("/schemas/ids/") else 404})

    def _reply(self, status, value):
        body = json.dumps(value).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def local_registry(login=None):
    with LocalRegistry(login) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
