"""Daemons with `--admin`, and ways to call their routes and commands."""

import io
import json
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from unittest.mock import patch

from tests.service.operating import command, daemon

TOKEN = "correct-horse-battery"
ENV = {"PREBUNK_ADMIN_TOKEN": TOKEN}
READS = ("status", "claims", "claim", "recipients", "user", "applied")
CHANGES = ("pause", "resume", "retract", "erase", "prebunk")


@contextmanager
def admin_daemon(folder, follows, *options, ready=True):
    """`follows` are pairs of a follower and a followee."""
    folder.mkdir(exist_ok=True)
    graph = folder / "graph.csv"
    rows = (",".join('"' + name.replace('"', '""') + '"' for name in pair) + ",0.05\n" for pair in follows)
    graph.write_text("follower,followee,probability\n" + "".join(rows), encoding="utf-8")
    with daemon(folder, "--graph", graph, "--admin", "--http", "127.0.0.1:0", *options, env=ENV) as running:
        if ready:
            running.until_ready()
        yield running


def call(running, route, body=None, token=TOKEN, method="POST", **headers):
    """The status, and the answer as JSON or else as text."""
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    data = body if isinstance(body, bytes | None) else json.dumps(body)
    with closing(HTTPConnection(running.address, timeout=60)) as connection:
        connection.request(method, f"/admin/{route}", data, headers)
        response = connection.getresponse()
        text = response.read().decode()
    return response.status, json.loads(text) if response.status == 200 else text


def steer(processes, *arguments, typed=""):
    processes = processes if isinstance(processes, list) else [processes]
    addresses = [part for each in processes for part in ("--http", each.address)]
    with patch("sys.stdin", io.StringIO(typed)):
        return command(*arguments, *addresses, env=ENV)


def asked(processes, *arguments):
    status, output, errors = steer(processes, *arguments, "--json")
    assert status == 0, errors
    return json.loads(output)


def row_of(processes, claim):
    return next((row for row in asked(processes, "claims")["claims"] if row["claim"] == claim), None)


def assert_every_route_needs_the_token(running):
    for route in (*READS, *CHANGES):
        for token in (None, "x", TOKEN + "x", TOKEN[:-1]):
            for method in ("GET", "POST"):
                answer = call(running, route, None, token, method)
                assert answer == (401, "the token is missing or wrong\n"), route
