"""Cuts a JSON file into its objects, whether they stand one a line, in an array, or indented."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.formats.limits import shown
from scheduler.formats.messages.envelopes import unwrapped
from scheduler.formats.messages.fields import parse_id
from scheduler.formats.messages.json_text import decode_json
from scheduler.formats.naming import Headings, paths, remedy
from scheduler.formats.records.cells import is_remark
from scheduler.formats.records.columns import DELETED_ROW
from scheduler.formats.records.rows import Part, Rows
from scheduler.formats.records.text import Block, fault

#: Each object's first line, and its text.
Objects = list[tuple[int, bytes]]

_BETWEEN = re.compile(r"(?:[\s,\[\]]+|(?:#|//|```)[^\n]*)*+")
_SHORT_MEMBER = re.compile(r'"([^"]{1,60})"\s*:\s*"([^"]{1,60})"')
_SAMPLE_BYTES = 1 << 16


def is_json(first_line: str) -> bool:
    return re.match(r'\[?\s*(\{\s*(["\'}]|$)|\]?$)', first_line) is not None


class JsonTable(Part):
    """Either take `objects`, or iterate for rows as if each were a line of a table."""

    def __init__(self, path: Path, first_line: str, blocks: Iterator[Block], columns: Headings) -> None:
        self.path, self._columns = path, columns
        #: Known once the first rows have been taken. Until then, our own names.
        self.header = list(columns.required)
        self.places = columns.find(self.header)
        first = next(blocks)
        self._first_line, self._blocks = first_line, chain([first], blocks)
        self._beginning = first.data[:_SAMPLE_BYTES]

    def objects(self) -> Iterator[Objects]:
        """A block's worth at a time. Only a file with one object a line is read without holding it all."""
        if self._first_line.startswith("{") and self._first_line.endswith("}"):
            for block in self._blocks:
                yield [(line, raw) for line, raw in block.lines() if raw[:1] == b"{" or _has_content(raw)]
        else:
            yield list(_scattered(self.path, "".join(block.data.decode() for block in self._blocks)))

    def _own_first_cells(self) -> list[tuple[str, str]]:
        return _SHORT_MEMBER.findall(self._beginning.decode(errors="ignore"))

    def _own_rows(self) -> Iterator[Rows]:
        for objects in filter(None, self.objects()):
            rows: list[dict[str, str]] = []
            for line, raw in objects:
                try:
                    rows.append(self._cells(raw, is_first=not rows))
                except InputError as error:
                    raise fault(self.path, line, error) from None
            names = dict.fromkeys(chain.from_iterable(rows))
            columns = {name: texts(row.get(name, "") for row in rows) for name in names}
            yield Rows(self.path, [line for line, _ in objects], columns)

    def _cells(self, raw: bytes, is_first: bool) -> dict[str, str]:
        contents = unwrapped(decode_json(raw))
        record = contents.record or {}
        if contents.deleted:
            raise InputError(DELETED_ROW)
        fields = {**self.constants, **self._columns.pick(record)}
        if missing := self._columns.missing(fields):
            raise InputError(
                f"this JSON object has no {' or '.join(missing)}; {remedy(missing, paths(record))}"
            )
        if is_first:
            self.header = paths(record)
            self.places = self._columns.find(self.header)
        return {name: self._cell(name, value) for name, value in fields.items()}

    def _cell(self, name: str, value: object) -> str:
        if name not in self._columns.required:
            return "" if value is None else str(value)
        if isinstance(value, list):
            raise InputError(f"the {name} is a list, {shown(value)}; export one value a record")
        return parse_id(value, name)


def _has_content(raw: bytes) -> bool:
    text = raw.decode().strip()
    return bool(text) and not is_remark(text) and not text.startswith(("#", "//"))


def _scattered(path: Path, text: str) -> Iterator[tuple[int, bytes]]:
    decoder = json.JSONDecoder(parse_int=str, strict=False)  # Only the extent of each value is wanted here.
    line, end, depth = 1, 0, 0
    while True:
        between = gap[0] if (gap := _BETWEEN.match(text, end)) else ""
        start, line = end + len(between), line + between.count("\n")
        brackets = re.sub(r"(?:#|//|```).*", "", between)
        depth += brackets.count("[") - brackets.count("]")
        if start == len(text):
            break
        try:
            _, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise fault(path, error.lineno, f"not JSON: {error.msg.removesuffix(' at')}") from None
        except RecursionError:
            raise fault(path, line, "nested too deeply") from None
        yield line, text[start:end].encode()
        line += text.count("\n", start, end)
    if depth:
        raise fault(path, line - 1, "the array's brackets do not match; is the file cut off?")
