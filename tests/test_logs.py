import json
import logging
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler.logs import LineFormatter


def record(text: str, *, failed: bool = False) -> logging.LogRecord:
    failure = None
    if failed:
        try:
            raise ValueError(text)
        except ValueError:
            failure = sys.exc_info()
    made = logging.LogRecord("scheduler.x", logging.WARNING, "", 0, "user %s", (text,), failure)
    made.created = 1_767_225_600.25
    return made


def test_a_text_line_has_the_time_in_utc_the_level_and_the_message():
    assert (
        LineFormatter("text").format(record("Zoë 100%")) == "2026-01-01T00:00:00.250Z WARNING user Zoë 100%"
    )


def test_an_id_cannot_forge_a_line_or_drive_the_terminal():
    line = LineFormatter("text").format(record("a\nERROR b\r\x1b[2J\u202e\u2028\x85\ud800"))
    assert line.endswith(r"user a\nERROR b\r\x1b[2J\u202e\u2028\x85\ud800")


@settings(derandomize=True)
@given(st.text())
def test_only_the_first_line_of_a_record_starts_at_the_margin(text):
    first, *rest = LineFormatter("text").format(record(text, failed=True)).split("\n")
    assert first.isprintable()
    assert rest
    assert all(line.startswith("    ") and line.isprintable() for line in rest)


@settings(derandomize=True)
@given(st.text())
def test_json_is_one_printable_line_that_gives_the_id_back(text):
    line = LineFormatter("json").format(record(text))
    assert line.isprintable()
    assert json.loads(line) == {
        "time": "2026-01-01T00:00:00.250Z",
        "level": "warning",
        "logger": "scheduler.x",
        "message": f"user {text}",
    }


@pytest.mark.parametrize("form", ["text", "json"])
def test_secrets_are_masked_in_messages_and_tracebacks(form):
    secret = 'hunter\\two"swordfish'
    formatter = LineFormatter(form)
    formatter.mask(["hunter", secret, ""])
    line = formatter.format(record(f"{secret} {secret!r}", failed=True))
    assert "hunter" not in line
    assert "swordfish" not in line
    assert "ValueError: *** '***'" in line
