"""What each command may import, seen in a real process."""

import subprocess
import sys
import tomllib
from pathlib import Path

import msgspec
import pytest
from packaging.requirements import Requirement

from tests.broker import free_port
from tests.service.operating import chain_graph

SLOW = {"confluent_kafka", "kafka", "numba", "ortools", "matplotlib"}


def imported_by(package, *arguments):
    """The exit status, and every top-level package that was imported."""
    command = [sys.executable, "-X", "importtime", "-c", f"from {package}.cli import main; main()"]
    done = subprocess.run([*command, *map(str, arguments)], input="", capture_output=True, text=True)
    lines = (line for line in done.stderr.splitlines() if line.startswith("import time:"))
    return done.returncode, {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


@pytest.mark.parametrize(
    ("package", "arguments", "status"),
    [
        ("scheduler", "run --help", 0),
        ("scheduler", "run --graph g --policy unheard-of", 2),
        ("scheduler", "run --graph g --bootstrap-servers 127.0.0.1:1 --input-topic t --output-topic t", 2),
        ("scheduler", "explain ana --http 127.0.0.1:{port}", 1),
        ("replay", "--help", 0),
        ("replay", "compare --estimator unheard-of", 2),
    ],
)
def test_help_a_usage_error_and_explain_start_light(package, arguments, status):
    ended, packages = imported_by(package, *arguments.format(port=free_port()).split())
    assert (ended, packages & SLOW) == (status, set())


def test_the_daemon_imports_nothing_that_only_reports_need(tmp_path):
    ended, packages = imported_by(
        "scheduler", "run", "--graph", chain_graph(tmp_path), "--http", "127.0.0.1:0"
    )
    assert (ended, packages & {"numba", "replay", "matplotlib", "jinja2"}) == (0, {"numba"})


def test_every_msgspec_that_may_be_installed_raises_value_errors():
    """The decoders catch `ValueError`, and msgspec's errors are that only from 0.21."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    (wanted,) = (one for one in map(Requirement, project["dependencies"]) if one.name == "msgspec")
    assert not list(wanted.specifier.filter(["0.19.0", "0.20.0"]))
    assert issubclass(msgspec.DecodeError, ValueError)
