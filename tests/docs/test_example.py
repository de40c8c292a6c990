"""docs/example.md, run from its own files and command."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from scheduler import Scheduler
from tests.docs.pages import DOCS, code_blocks

PAGE = "example.md"


@pytest.fixture
def folder(tmp_path):
    follows, shares = code_blocks(PAGE, "csv")
    (tmp_path / "follows.csv").write_text(follows)
    (tmp_path / "shares.csv").write_text(shares)
    return tmp_path


def test_the_command_prints_what_the_page_shows(folder):
    (command,) = code_blocks(PAGE, "sh")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PREBUNK_HTTP": "127.0.0.1:0",
    }
    result = subprocess.run(
        ["bash", "-o", "pipefail", "-c", command],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    assert [result.stdout] == code_blocks(PAGE, "json")


def test_the_timeline_has_the_shares_and_deliveries_that_the_page_shows():
    def as_row(user, claim, time):
        return time[11:19], f"{user.title()}, `{claim}`"

    rows = re.findall(r"(?m)^\| ([\d:]{8}) \| (.*?) ?\| (.*?) ?\|", (DOCS / PAGE).read_text())
    shares = code_blocks(PAGE, "csv")[1].splitlines()[1:]
    deliveries = map(json.loads, code_blocks(PAGE, "json")[0].splitlines())
    assert [(time, share) for time, share, _ in rows if share] == [
        as_row(*line.split(",")) for line in shares
    ]
    assert [(time, prebunk) for time, _, prebunk in rows if prebunk] == [
        as_row(delivery["user"], delivery["claim"], delivery["time"]) for delivery in deliveries
    ]


def test_dee_gets_nothing_only_because_her_risk_of_five_percent_is_under_the_threshold(folder):
    def risks_scheduled_for_dee(**options):
        scheduler = Scheduler(folder / "follows.csv", **options)
        deliveries = [*scheduler.replay(folder / "shares.csv"), *scheduler.advance("2026-01-02T00:00:00Z")]
        return [delivery.risk for delivery in deliveries if delivery.user == "dee"]

    assert risks_scheduled_for_dee() == []
    assert risks_scheduled_for_dee(min_risk=0.01) == [pytest.approx(0.05, abs=0.005)]
