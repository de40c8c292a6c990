"""What an operator does, for tests: start the command, feed it, and ask its routes."""

import io
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, TypeVar

import pytest
from prometheus_client.parser import text_string_to_metric_families

from scheduler.cli import main

T = TypeVar("T")
COMMAND = (sys.executable, "-m", "scheduler.cli")


def get(address: object, target: str, headers: Mapping[str, str] | None = None) -> tuple[int, str]:
    with closing(HTTPConnection(str(address), timeout=60)) as connection:
        connection.request("GET", target, headers=dict(headers or {}))
        response = connection.getresponse()
        return response.status, response.read().decode()


def eventually(look: Callable[[], T], what: str = "") -> T:
    """The first true value of `look()`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 180
    while not (seen := look()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what or look}")
        time.sleep(0.05)
    return seen


class Process:
    """A running `prebunk-scheduler run`, with its output and log in files."""

    def __init__(self, process: subprocess.Popen[bytes], folder: Path) -> None:
        self.process = process
        self._folder = folder

    @property
    def log(self) -> str:
        return (self._folder / "log").read_text()

    @property
    def deliveries(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in (self._folder / "output").read_text().split("\n")[:-1]]

    @property
    def address(self) -> str:
        return self.until(lambda: re.search(r"Serving .* on http://([\w.:]+\d)", self.log))[1]

    def until(self, look: Callable[[], T]) -> T:
        def look_while_alive() -> T | None:
            ended, seen = self.process.poll() is not None, None
            with suppress(ConnectionError):  # It may be ending, and then its log says more.
                seen = look()
            if ended and not seen:
                raise RuntimeError(f"the daemon ended with {self.process.returncode}:\n{self.log}")
            return seen

        return eventually(look_while_alive)

    def until_ready(self) -> None:
        self.until(lambda: get(self.address, "/readyz")[0] == 200)

    def send(self, *messages: Mapping[str, Any] | str) -> None:
        lines = (message if isinstance(message, str) else json.dumps(message) for message in messages)
        self.process.stdin.write("".join(f"{line}\n" for line in lines).encode())
        self.process.stdin.flush()

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples with this name and these labels."""
        families = text_string_to_metric_families(get(self.address, "/metrics")[1])
        samples = (sample for family in families for sample in family.samples if sample.name == name)
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


@contextmanager
def daemon(
    folder: Path, *arguments: object, env: Mapping[str, str] | None = None, name: str = "run"
) -> Iterator[Process]:
    folder.mkdir(exist_ok=True)
    with (
        (folder / "output").open("wb") as output,
        (folder / "log").open("wb") as log,
        subprocess.Popen(
            [*COMMAND, name, *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=log,
            env={**os.environ, **(env or {})},
        ) as process,
    ):
        try:
            yield Process(process, folder)
        finally:
            process.kill()


def command(*arguments: object, env: Mapping[str, str] | None = None) -> tuple[int, str, str]:
    """Run a command that ends by itself, in this process. Returns its status, output and errors."""
    output, errors = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(output), redirect_stderr(errors):
        patch.setattr(sys, "argv", ["prebunk-scheduler", *map(str, arguments)])
        for name, value in (env or {}).items():
            patch.setenv(name, value)
        with pytest.raises(SystemExit) as ended:
            main()
    return ended.value.code, output.getvalue(), errors.getvalue()


def chain_graph(folder: Path) -> Path:
    """Claims flow from ann through bob to cat."""
    path = folder / "graph.csv"
    path.write_text("follower,followee,probability\nbob,ann,0.05\ncat,bob,0.05\n")
    return path
