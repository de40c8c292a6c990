"""A long-running command's log: one line for each record, on standard error.

Ids and rejected messages come from strangers and end up in log messages. They are made harmless here, so
that no caller has to remember to: nothing in a message can start a line, move the cursor or hide text.
"""

import json
import logging
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Literal

LogFormat = Literal["text", "json"]
LogLevel = Literal["debug", "info", "warning", "error"]


def printable(text: str) -> str:
    """`text` with control, format and line-separating characters as escapes, so that none can hide text."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


class LineFormatter(logging.Formatter):
    """Formats a record as text or as JSON."""

    def __init__(self, form: LogFormat) -> None:
        super().__init__()
        self._form = form
        self._secrets: list[str] = []

    def mask(self, secrets: Iterable[str]) -> None:
        """Replace these secrets by `***`. We log none, but a library or a traceback might."""
        spellings = {spelling for secret in secrets if secret for spelling in (secret, repr(secret)[1:-1])}
        # Longest first, or masking a secret that is part of another would leave the rest of that one.
        self._secrets = sorted(spellings, key=len, reverse=True)

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        message = self._masked(record.getMessage())
        trace = self._masked(self.formatException(record.exc_info)) if record.exc_info else ""
        if self._form == "json":
            line = {
                "time": time,
                "level": record.levelname.lower(),
                "logger": record.name,
                "message": message,
            }
            return json.dumps(line | {"exception": trace} if trace else line)
        # A traceback's lines are indented, so that an exception's text cannot pass for a record.
        below = "".join(f"\n    {printable(line)}" for line in trace.splitlines())
        return f"{time} {record.levelname:7} {printable(message)}{below}"

    def _masked(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def configure_logs(form: LogFormat, level: LogLevel) -> LineFormatter:
    """Send every record and Python warning of this process through a `LineFormatter`."""
    handler, formatter = logging.StreamHandler(), LineFormatter(form)
    handler.setFormatter(formatter)
    logging.basicConfig(level=max(logging.WARNING, _number(level)), handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("scheduler").setLevel(_number(level))
    # The client logs an error for every attempt to reconnect, and the daemon says once what that means.
    # Its own debug level stays off: it prints whole requests, with credentials in forms we cannot mask.
    logging.getLogger("kafka").setLevel(logging.INFO if level == "debug" else logging.CRITICAL)
    return formatter


def _number(level: LogLevel) -> int:
    return logging.getLevelNamesMapping()[level.upper()]
