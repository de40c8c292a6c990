"""The commands as real processes, and ways to watch them."""

import json
import re
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

BRIDGE = [sys.executable, "-m", "scheduler.bluesky.cli"]
DAEMON = [sys.executable, "-m", "scheduler.cli", "run"]
PAGE = Path(__file__).parents[2] / "docs/bluesky.md"
_DIRECT = build_opener(ProxyHandler({}))


def flags(**options):
    words = []
    for name, value in options.items():
        words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    return words


def http(url, query=None, body=None, authorization=None, headers=None):
    """The status, and the answer as JSON if it is that."""
    headers = {"Content-Type": "application/json", **(headers or {})} | (
        {"Authorization": authorization} if authorization else {}
    )
    data = None if body is None else json.dumps(body).encode()
    try:
        response = _DIRECT.open(
            Request(url + (f"?{urlencode(query)}" if query else ""), data, headers), timeout=30
        )
    except HTTPError as error:
        response = error
    with response:
        text = response.read().decode()
        return response.status, json.loads(text) if "json" in response.headers.get(
            "Content-Type", ""
        ) else text


def eventually(check, what="it", patience=60):
    """The first true value of `check()`. A server that is not up yet counts as false."""
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        try:
            if found := check():
                return found
        except OSError:
            pass
        time.sleep(0.02)
    raise TimeoutError(f"{what} did not happen within {patience} s")


def rows(database, query, *arguments):
    with closing(sqlite3.connect(database, 30)) as connection:
        return connection.execute(query, arguments).fetchall()


def documented_metrics(command):
    return set(re.findall(rf"(?m)^\| `(\w+)` \| `{command}` \|", PAGE.read_text()))


def stored_bytes(database):
    return b"".join(path.read_bytes() for path in database.parent.glob(f"{database.name}*"))


class Command:
    """One run of a bridge command, with its output and its log in files."""

    def __init__(self, folder: Path, name, **options):
        stem = folder / f"{name}-{time.monotonic_ns()}"
        self._out, self._log = stem.with_suffix(".out"), stem.with_suffix(".log")
        with self._out.open("wb") as out, self._log.open("wb") as log:
            command = [*BRIDGE, name, *flags(http="127.0.0.1:0", **options)]
            self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=out, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.process.kill()
        self.process.stdin.close()
        self.process.wait()
        if kind:
            print(self.log)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def events(self):
        return [json.loads(line) for line in self._out.read_text().split("\n")[:-1]]

    def address(self, route):
        return eventually(lambda: re.search(rf"Serving .*{route}.* on (\S+)\n", self.log), "listening")[1]

    def metric(self, name):
        text = http(self.address("/metrics") + "/metrics")[1]
        return float(re.search(rf"(?m)^prebunk_bluesky_{re.escape(name)} (.*)", text)[1])

    def metric_names(self):
        return set(re.findall(r"# TYPE prebunk_bluesky_(\w+)", self.probe("/metrics")[1]))

    def probe(self, route):
        return http(self.address(route) + route)

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)
