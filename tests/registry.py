"""As much of a Schema Registry as serializers and the daemon use, on loopback."""

import base64
import json
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit


class LocalRegistry(ThreadingHTTPServer):
    def __init__(self, login):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.login = f"http://127.0.0.1:{self.server_port}", login
        #: While this is set, it is the status of every reply.
        self.failure = None
        self.schemas, self.asked = [], []

    def register(self, subject, entry):
        """Each context numbers its schemas from 1. An entry with `deleted` is soft-deleted."""
        number = 1 + sum(context_of(one["subject"]) == context_of(subject) for one in self.schemas)
        self.schemas.append(
            entry | {"subject": subject, "version": 1, "id": number, "guid": str(uuid.uuid4())}
        )
        return self.schemas[-1]

    def find(self, route, query):
        """The schema, or the error code. An id is looked for under the subject in any context first."""
        match route.split("/", 2)[1:]:
            case "schemas", rest if rest.startswith(("ids/", "guids/")):
                found = [one for one in self.schemas if rest in (f"ids/{one['id']}", f"guids/{one['guid']}")]
                named = [one for one in found if [one["subject"].rpartition(":")[2]] == query.get("subject")]
                usual = [one for one in found if not context_of(one["subject"]) or rest.startswith("guids/")]
                return [*named, *usual, 40403][0]
            case "subjects", rest:
                found = [one for one in self.schemas if rest == f"{one['subject']}/versions/1"]
                shown = [one for one in found if not one.get("deleted") or query.get("deleted") == ["true"]]
                return [*shown, 40401][0]
        return ["AVRO", "JSON", "PROTOBUF"] if route == "/schemas/types" else 404


def context_of(subject):
    return subject.rpartition(":")[0]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        entry = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._reply(200, self.server.register(unquote(urlsplit(self.path).path.split("/")[2]), entry))

    def do_GET(self):
        server, route = self.server, unquote(urlsplit(self.path).path)
        server.asked.append(route)
        found = server.find(route, parse_qs(urlsplit(self.path).query))
        token = base64.b64encode((server.login or "").encode()).decode()
        if server.failure:
            self._reply(server.failure, {})
        elif server.login and self.headers["Authorization"] != f"Basic {token}":
            self._reply(401, {"error_code": 401})
        elif isinstance(found, int):
            self._reply(404, {"error_code": found})
        else:
            self._reply(200, found)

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
