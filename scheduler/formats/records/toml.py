"""TOML as Python's own parser reads it, with the line of each key for error messages."""

import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scheduler.core.errors import InputError
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.text import fault, read_text

_HINTS = (
    (r"^```", "remove the code fence"),
    (r"[\u2018\u2019\u201c\u201d]", 'use straight quotes (") in place of curly ones'),
    (r"\xa0", "the line has a no-break space; type a plain one"),
    (r'=\s*"[^"]*\\', "put a path with backslashes in single quotes"),
    (r"=\s*\d+,\d+", "write a number with a decimal point"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*[^\s\"'\[{]*[A-Za-z/]", 'put text and durations in quotes, as in tick = "60s"'),
    (r"^\s*[\w-]+\s*:", "write key = value"),
)


@dataclass(frozen=True)
class Document:
    path: Path
    text: str
    values: dict[str, Any]

    def where(self, key: str) -> str:
        """The file, and the first line that sets `key` if one plainly does."""
        match = re.search(rf"""(?m)^[ \t\[]*(?:[\w-]+\.)*["']?{re.escape(key)}["']?[ \t]*[=\].]""", self.text)
        line = self.text.count("\n", 0, match.start()) + 1 if match else None
        return f"{self.path}, line {line}" if line else str(self.path)


def read_toml(path: Path, reading: Reading = DEFAULT_READING) -> Document:
    try:
        text = read_text(path, reading)
    except InputError:
        # A comment may be in any code page, as long as no value is.
        with suppress(InputError):
            if Path(path).is_file():
                document = _parsed(path, read_text(path, Reading(encoding="latin-1")))
                if _is_ascii(document.values):
                    return document
        raise
    return _parsed(path, text)


def _is_ascii(value: object) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_ascii, value.values() if isinstance(value, dict) else value))
    return str(value).isascii()


def _parsed(path: Path, text: str) -> Document:
    try:
        return Document(path, text, tomllib.loads(text))
    except RecursionError:
        raise InputError(f"{path}: not TOML: nested too deeply") from None
    except ValueError as error:
        # The line itself is never quoted, since it may hold a secret.
        cause, _, position = str(error).partition(" (at ")
        lines = text.split("\n")
        line = int(number[1]) if (number := re.match(r"line (\d+)", position)) else len(lines) - 1
        hint = next((f"; {hint}" for sign, hint in _HINTS if re.search(sign, lines[line - 1][:500])), "")
        raise fault(path, line, f"not TOML: {cause}{hint}") from None
