"""One line of a delimited file, cut into cells. This is the definition; `tables` has a fast path."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from scheduler.formats.limits import MAX_MESSAGE_BYTES
from scheduler.formats.records.text import fault

#: Characters that are trimmed from a cell, unless they stand inside its quotes.
BLANKS = " \t\N{NO-BREAK SPACE}"
#: As a delimiter: any run of spaces and tabs.
SPACE = " "
#: As a delimiter: none, since text has no NUL.
WHOLE_LINE = "\0"
NO_VALUE = ("", "na", "n/a", "nan", "null", "none", "\\n", "-")
COMMENT_MARKS = ("#", "%", "//", "```")

#: What stands between a cell's quotes, by RFC 4180. Spark's way is tried for a record that breaks that.
_DOUBLED, _BACKSLASHED = '(?:[^"]++|"")*+', r'(?:[^"\\]++|\\[\s\S]?)*+'
_ESCAPE = re.compile(r'\\(["\\])')
#: Cells of one record that span lines. The record is split anew for each, so this bounds that work.
_MAX_OPEN_CELLS = 100
#: `#tag` may be an id, but `# tag` is a remark: a line that is certainly a comment.
_REMARK = re.compile(r"(?:#+|%+|//+)(?:$|\s|[-=*]{2})|[#%]{2}|```")


def is_remark(text: str) -> bool:
    return _REMARK.match(text.lstrip(BLANKS)) is not None


def split(text: str, delimiter: str) -> list[str] | None:
    """The cells of a record, or None if it ends inside quotes and so needs the next line too."""
    if '"' not in text:
        if delimiter == SPACE:
            return [cell for part in text.replace("\t", " ").split(" ") if (cell := part.strip(BLANKS))]
        return [cell.strip(BLANKS) for cell in text.split(delimiter)]
    text = text.lstrip(BLANKS) if delimiter == SPACE else text
    cells, is_sound = _split(text, delimiter, _DOUBLED)
    if '\\"' in text and (cells is None or not is_sound):
        escaped, is_sound = _split(text, delimiter, _BACKSLASHED)
        return escaped if is_sound else cells
    return cells


def _split(text: str, delimiter: str, inside: str) -> tuple[list[str] | None, bool]:
    """The cells under one way of quoting, and whether that way accounts for every quote."""
    cells, position, is_sound, pattern = [], 0, True, _cell_pattern(delimiter, inside)
    while match := pattern.match(text, position):
        quoted, bare, end = match.groups()
        if quoted is None:
            if "\n" in bare:
                return None, False
            is_sound = is_sound and '"' not in bare
            cells.append(bare.strip(BLANKS))
        else:
            cells.append(quoted.replace('""', '"') if inside is _DOUBLED else _ESCAPE.sub(r"\1", quoted))
        position = match.end()
        if not end or (delimiter == SPACE and position == len(text)):
            return cells, is_sound
    return None, is_sound


@cache
def _cell_pattern(delimiter: str, inside: str) -> re.Pattern[str]:
    """A cell in quotes; else, unless it opens a quote that stays open, a bare one. Then its end."""
    ends = " \t" if delimiter == SPACE else delimiter
    blank = f"[{''.join(char for char in BLANKS if char not in ends)}]*+"
    end = "[ \t]+" if delimiter == SPACE else re.escape(delimiter)
    return re.compile(rf'{blank}(?:"({inside})"{blank}|(?!"{inside}\Z)([^{re.escape(ends)}]*+))({end}|\Z)')


class Records:
    """Joins the lines that a quoted cell spans, also from one block to the next."""

    def __init__(self, path: Path, delimiter: str, max_size: int = MAX_MESSAGE_BYTES) -> None:
        self._path, self._delimiter, self._max_size = path, delimiter, max_size
        self._start, self._size, self._tries = 0, 0, 0
        self._open: list[str] = []

    @property
    def inside_quotes(self) -> bool:
        return bool(self._open)

    def of(self, lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str, list[str]]]:
        """Each record's first line number, its text and its cells. Remarks are left out."""
        for number, text in lines:
            if self._open:
                self._open.append(text)
                self._size += len(text) + 1
                if self._size > self._max_size or self._tries > _MAX_OPEN_CELLS:
                    self.finish()
                if '"' not in text.replace('""', "") and '\\""' not in text:
                    continue
                number, text, self._tries = self._start, "\n".join(self._open), self._tries + 1
            elif is_remark(text):
                continue
            cells = split(text, self._delimiter)
            if cells is not None:
                self._open, self._tries = [], 0
                yield number, text, cells
            elif not self._open:
                self._start, self._size, self._open = number, len(text), [text]

    def finish(self) -> None:
        if self._open:
            raise fault(self._path, self._start, "a quote opens here and does not close at the end of a cell")
