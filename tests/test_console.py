import subprocess
import sys

import pytest

PROGRAM = """
import logging, sys, typer
from scheduler import InputError
from scheduler.console import progress, run_app

app = typer.Typer()

@app.command()
def main():
    {}

run_app(app)
"""


def start(body):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", PROGRAM.format(body)], text=True, **pipes)


@pytest.mark.parametrize(
    ("body", "status", "errors"),
    [
        ("raise InputError('a.csv, line 2: why')", 2, "error: a.csv, line 2: why\n"),
        ("open('/no/such')", 2, "error: /no/such: No such file or directory\n"),
        ("logging.getLogger('x').warning('careful')", 0, "warning: careful\n"),
        ("with progress('quick', 2) as advance: advance()", 0, ""),
    ],
)
def test_exit_status_and_standard_error(body, status, errors):
    with start(body) as process:
        assert (process.communicate(), process.returncode) == (("", errors), status)


def test_a_fault_of_ours_is_status_1_with_a_traceback():
    with start("1 / 0") as process:
        assert "ZeroDivisionError" in process.communicate()[1]
        assert process.returncode == 1


def test_a_reader_that_leaves_causes_no_noise():
    with start("while True: print('x')") as process:
        process.stdout.close()
        assert process.stderr.read() == ""
